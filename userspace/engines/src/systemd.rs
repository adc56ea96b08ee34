//! Asking systemd about an engine's unit.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use isons_doctor::Files;
use isons_idmap::Printable;
use isons_ranges::Host;

/// In an image or a chroot, the running engines are someone else's.
pub(crate) fn is_running(host: &Host) -> bool {
    Files::is_live(host) && Path::new("/run/systemd/system").exists()
}

/// Empty for a unit that lacks it.
pub(crate) fn property(unit: &str, name: &str) -> Result<String> {
    run(&["show", "--value", "--property", name, unit])
}

/// Runs systemctl, and returns its output.
pub(crate) fn run(words: &[&str]) -> Result<String> {
    let shown = format!("systemctl {}", words.join(" "));
    let output = Command::new("systemctl").args(words).output().with_context(|| format!("cannot run `{shown}`"))?;
    ensure!(output.status.success(), "`{shown}` failed: {}", Printable::new(output.stderr.trim_ascii()));
    Ok(String::from_utf8_lossy(output.stdout.trim_ascii()).into_owned())
}
