//! Running the node's own programs.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;

/// The image's PATH is not the node's.
const NODES_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// Returns the output.
pub(crate) fn run(words: &[impl AsRef<str>]) -> Result<String> {
    let words: Vec<_> = words.iter().map(AsRef::as_ref).collect();
    let shown = words[..words.len().min(6)].join(" ");
    let output = Command::new(words[0]).args(&words[1..]).env_clear().env("PATH", NODES_PATH).output();
    let output = output.with_context(|| format!("cannot run `{shown}`"))?;
    let said = if output.stderr.is_empty() { &output.stdout } else { &output.stderr };
    ensure!(output.status.success(), "`{shown}` ended with {}: {}", output.status, Printable::new(said.trim_ascii()));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
