//! Device nodes.
//!
//! crun gives a user namespace nodes that no id inside owns, so the container has the rights of any other user. That
//! will do for a node that is open to all, and is right for all that `--privileged` lists.

use std::path::{Path, PathBuf};

use serde_json::json;

use crate::args::Hook;
use crate::config::{Config, Device};
use crate::files::STAGED_MOUNTS;

/// In a user namespace, crun ends by mounting the host's own over each of these.
const STANDARD: [(&str, u32, u32); 6] = [
    ("/dev/null", 1, 3),
    ("/dev/zero", 1, 5),
    ("/dev/full", 1, 7),
    ("/dev/random", 1, 8),
    ("/dev/urandom", 1, 9),
    ("/dev/tty", 5, 0),
];

/// A node to make on the stage, with the owner that the config gives it.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Node {
    pub(crate) device: Device,
    pub(crate) staged: PathBuf,
}

/// Replaces each device that crun would get wrong by a bind of such a node.
pub(super) fn plan(config: &mut Config) -> Vec<Node> {
    let is_privileged = config.spec.allows_every_device();
    let is_ours = |device: &Device| {
        let is_private = device.file_mode.is_some_and(|mode| mode & 0o666 != 0o666);
        let has_a_standard_name = STANDARD.iter().any(|&(path, major, minor)| {
            device.path == Path::new(path) && (device.major, device.minor) != (major, minor)
        });
        if is_private { !is_privileged } else { has_a_standard_name }
    };
    let devices = config.spec.linux.devices.clone();
    let node = |(index, device): (usize, &Device)| Node {
        device: device.clone(),
        staged: Path::new(STAGED_MOUNTS).join(format!("device-{index}")),
    };
    let nodes: Vec<_> = devices.iter().enumerate().filter(|(_, device)| is_ours(device)).map(node).collect();
    if !nodes.is_empty() {
        let mut devices = devices.iter();
        config.list(&["linux", "devices"]).retain(|_| !devices.next().is_some_and(is_ours));
    }
    for Node { device, staged } in &nodes {
        let bind = json!({ "destination": device.path, "type": "bind", "source": staged, "options": ["bind"] });
        config.list(&["mounts"]).push(bind);
    }
    nodes
}

/// A hook for each standard name at which the edited config has a mount.
pub(super) fn uncovered(config: &Config) -> Vec<Hook> {
    let mounts = config.edited["mounts"].as_array().map_or(&[][..], Vec::as_slice);
    let hook = |path: &str| {
        let is_there = |mount: &&serde_json::Value| mount["destination"].as_str().map(Path::new) == Some(path.as_ref());
        let source = mounts.iter().rfind(is_there)?["source"].as_str()?;
        Some(Hook::Uncover { path: path.into(), source: source.into() })
    };
    STANDARD.iter().filter_map(|(path, ..)| hook(path)).collect()
}
