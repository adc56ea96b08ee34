//! Having a running engine read its file again.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use isons_doctor::Files;
use isons_idmap::Printable;
use isons_ranges::Host;

use crate::Engine;

impl Engine {
    /// Runs [`Self::reload`] if systemd runs the engine, and returns whether it did. One that is down stays down.
    pub(crate) fn reload_if_active(self, host: &Host) -> Result<bool> {
        // In an image or a chroot, the running engines are someone else's.
        let has_systemd = Files::is_live(host) && Path::new("/run/systemd/system").exists();
        let Some(command) = self.reload().filter(|_| has_systemd) else { return Ok(false) };
        let run = |command: &str| {
            let output = Command::new("systemctl").args(command.split(' ').skip(1)).output();
            output.with_context(|| format!("cannot run `{command}`"))
        };
        if !run(&format!("systemctl is-active {}", self.name()))?.status.success() {
            return Ok(false);
        }
        let output = run(command)?;
        ensure!(output.status.success(), "`{command}` failed: {}", Printable::new(output.stderr.trim_ascii()));
        Ok(true)
    }
}
