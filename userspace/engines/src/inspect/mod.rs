//! All of an engine's containers, whatever their runtime, as the engine's own command describes them.

mod containerd;
mod docker_like;

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use isons_ranges::Host;
use serde_json::Value;

use crate::{Engine, dockerd};

/// A container. All of it is untrusted text.
#[derive(Clone, Debug)]
pub struct Inspected {
    /// The engine's id for it.
    pub id: String,
    /// The engine's name for it.
    pub name: String,
    /// Its OCI config. Docker and podman write one only at a start, so theirs has just what bears on a user namespace.
    pub config: Value,
    /// The directories with its files, the topmost first. None if the engine shows them only while it runs.
    pub layers: Vec<PathBuf>,
    /// Whether it was made with `--userns host`.
    pub asks_for_the_hosts_users: bool,
}

impl Engine {
    /// By name.
    pub fn inspect(self, host: &Host) -> Result<Vec<Inspected>> {
        // Asking would start it, and with it the containers that restart by themselves.
        ensure!(
            self != Self::Docker || dockerd::may_be_running(host),
            "Docker is not running\n  help: `systemctl start docker` starts it"
        );
        let mut containers = match self {
            Self::Docker | Self::Podman => docker_like::containers(self)?,
            Self::Containerd => containerd::containers(host)?,
        };
        containers.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(containers)
    }
}

/// What the command prints.
fn ask(words: &[&str]) -> Result<String> {
    let output = Command::new(words[0]).args(&words[1..]).stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot run {}", words[0]))?;
    let command = words[..words.len().min(4)].join(" ");
    let complaint = Printable::new(output.stderr.trim_ascii());
    ensure!(output.status.success(), "`{}` failed: {complaint}", Printable::new(&command));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Asks about each of the containers that `list` prints. One that has been removed meanwhile is left out.
fn ask_about_each(list: &[&str], describe: &[&str]) -> Result<Vec<Value>> {
    let mut answers = Vec::new();
    for id in ask(list)?.lines() {
        match ask(&[describe, &[id]].concat()) {
            Ok(text) => answers.push(serde_json::from_str(&text).context("cannot read the engine's answer")?),
            Err(error) if ask(list)?.lines().any(|listed| listed == id) => return Err(error),
            Err(_) => {}
        }
    }
    Ok(answers)
}
