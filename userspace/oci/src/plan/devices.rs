//! Device nodes.
//!
//! crun gives a user namespace nodes that no id inside owns, so the container has the rights of any other user. That
//! is right for all that `--privileged` lists. Every other device gets a node of the container's own.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use crate::args::Hook;
use crate::config::{Config, Device, Spec};
use crate::facts::Inner;
use crate::files::STAGED_MOUNTS;

/// In a user namespace, crun ends by mounting over each of these what it finds at the same path outside.
const STANDARD: [(&str, u32, u32); 6] = [
    ("/dev/null", 1, 3),
    ("/dev/zero", 1, 5),
    ("/dev/full", 1, 7),
    ("/dev/random", 1, 8),
    ("/dev/urandom", 1, 9),
    ("/dev/tty", 5, 0),
];

/// A node to make on the stage.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Node {
    pub(crate) device: Device,
    pub(crate) staged: PathBuf,
}

impl Node {
    fn new(device: Device, name: impl std::fmt::Display) -> Self {
        Self { device, staged: Path::new(STAGED_MOUNTS).join(format!("device-{name}")) }
    }

    /// What stands in for the device that the config's mount number `index` binds, if anything is to.
    pub(super) fn for_volume(spec: &Spec, index: usize, device: &Device) -> Option<Self> {
        let stays_shut = device.is_private() && spec.allows_every_device();
        (!stays_shut).then(|| Self::new(device.clone(), format_args!("volume-{index}")))
    }
}

/// The nodes that are to cover the host's standard ones on the stage, so that crun takes those.
pub(crate) fn standard() -> Vec<Node> {
    let device = |path: &str, major, minor| Device {
        path: path.into(),
        kind: "c".to_owned(),
        major,
        minor,
        file_mode: None,
        uid: None,
        gid: None,
    };
    let node = |(path, major, minor)| Node::new(device(path, major, minor), format_args!("standard-{major}-{minor}"));
    STANDARD.map(node).into()
}

/// Makes a volume of each private node within a volume that the config's rules allow. This adds mounts to the config,
/// and so comes before its paths are looked up.
pub(crate) fn provide_for(config: &mut Config, inner: &[Inner]) -> Result<()> {
    if config.spec.allows_every_device() {
        return Ok(());
    }
    for Inner { mount, device } in inner.iter().rev() {
        if device.is_private() && config.spec.allows(device) {
            let volume = &config.spec.mounts[*mount];
            let source = volume.source.join(&device.path);
            let destination = volume.destination.join(&device.path);
            if let Some((source, destination)) = source.to_str().zip(destination.to_str()) {
                let bind = json!({ "destination": destination, "type": "bind", "source": source, "options": ["bind"] });
                config.insert_mount(mount + 1, bind)?;
            }
        }
    }
    Ok(())
}

/// Replaces each of the config's devices that is to have a node by a bind of that.
pub(super) fn plan(config: &mut Config) -> Vec<Node> {
    let is_privileged = config.spec.allows_every_device();
    let is_ours = |device: &Device| match STANDARD.iter().find(|(path, ..)| device.path == Path::new(path)) {
        _ if device.is_private() => !is_privileged,
        Some(&(_, major, minor)) => (device.major, device.minor) != (major, minor),
        // crun makes /dev/ptmx a link.
        None => !is_privileged && device.path != Path::new("/dev/ptmx"),
    };
    let devices = config.spec.linux.devices.clone();
    let ours = devices.iter().enumerate().filter(|(_, device)| is_ours(device));
    let nodes: Vec<_> = ours.map(|(index, device)| Node::new(device.clone(), index)).collect();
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
