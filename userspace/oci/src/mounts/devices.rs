//! Device nodes whose owner matters.
//!
//! crun gives a user namespace nodes that no id inside owns. That will do for one that is open to all.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};

use anyhow::{Context, Result};
use isons_idmap::Printable;
use nix::sys::stat::{Mode, SFlag, makedev, mknod};
use serde_json::json;

use super::idmap;
use super::stage::Stage;
use crate::config::{Config, Device};
use crate::space::Space;

/// Replaces each such device of the edited config by an idmapped bind of a node with its plain owner.
pub(super) fn attach(stage: &Stage, config: &mut Config, space: &Space) -> Result<()> {
    let is_private = |device: &Device| device.file_mode.is_some_and(|mode| mode & 0o666 != 0o666);
    if !config.spec.linux.devices.iter().any(is_private) {
        return Ok(());
    }
    let (nodes, mapped) = (stage.directory("devices")?, stage.mount_point("devices", true)?);
    idmap::attach_one(&nodes, &mapped, space)?;
    let mut binds = Vec::new();
    for (index, device) in config.spec.linux.devices.iter().enumerate().filter(|(_, device)| is_private(device)) {
        let kind = match device.kind.as_str() {
            "b" => SFlag::S_IFBLK,
            "p" => SFlag::S_IFIFO,
            _ => SFlag::S_IFCHR,
        };
        let node = nodes.join(index.to_string());
        let make = || -> Result<()> {
            mknod(&node, kind, Mode::empty(), makedev(device.major.into(), device.minor.into()))?;
            chown(&node, device.uid, device.gid)?;
            Ok(fs::set_permissions(&node, Permissions::from_mode(device.file_mode.unwrap_or(0) & 0o777))?)
        };
        make().with_context(|| format!("cannot make {}", Printable::path(&device.path)))?;
        let source = mapped.join(index.to_string());
        binds.push(json!({ "destination": device.path, "type": "bind", "source": source, "options": ["bind"] }));
    }
    let mut private = config.spec.linux.devices.iter().map(is_private).collect::<Vec<_>>().into_iter();
    config.list(&["linux", "devices"]).retain(|_| private.next() != Some(true));
    config.list(&["mounts"]).extend(binds);
    Ok(())
}
