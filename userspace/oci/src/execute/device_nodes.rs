//! Device nodes with owners that exist inside.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use isons_idmap::Printable;
use isons_sys::mount::Mount;
use nix::sys::stat::{Mode, SFlag, makedev, mknod};
use nix::unistd::chown;

use super::space::Space;
use crate::facts;
use crate::files::open_path;
use crate::plan::{Node, devices};

/// Makes the node on the stage, and returns a detached mount of it.
pub(super) fn make(node: &Node, space: &Space) -> Result<Mount> {
    let shown = Printable::path(&node.device.path);
    // No container may make a node, so one within it gets the node that is there.
    let made =
        if facts::is_nested()? { Ok(Mount::bind(open_path(&node.device.path)?)?) } else { make_owned(node, space) };
    made.with_context(|| format!("cannot give the container its device {shown}"))
}

/// Puts each node where crun takes it from. The volumes must be staged already, since none is to get these.
pub(super) fn provide(for_binds: &[Node], space: &Space) -> Result<()> {
    for node in for_binds {
        let made = make(node, space)?;
        if !node.staged.exists() {
            File::create_new(&node.staged)?;
        }
        made.attach(open_path(&node.staged)?)?;
    }
    for node in &devices::standard() {
        make(node, space)?.attach(open_path(&node.device.path)?)?;
    }
    Ok(())
}

/// A crun before 1.24 gives the container's /dev/null to its user, if that is one of the standard streams.
pub(super) fn reclaim_null(space: &Space) -> Result<()> {
    let (uid, gid) = space.root().unwrap_or((0.into(), 0.into()));
    let null = devices::standard().into_iter().find(|node| node.device.path == Path::new("/dev/null"));
    null.filter(|node| node.staged.exists()).map_or(Ok(()), |node| Ok(chown(&node.staged, Some(uid), Some(gid))?))
}

/// A tmpfs has no idmapped mounts before Linux 6.3, so the node gets its owner's host ids wherever there are such.
fn make_owned(Node { device, staged }: &Node, space: &Space) -> Result<Mount> {
    let kind = match device.kind.as_str() {
        "b" => SFlag::S_IFBLK,
        "p" => SFlag::S_IFIFO,
        _ => SFlag::S_IFCHR,
    };
    mknod(staged, kind, Mode::empty(), makedev(device.major.into(), device.minor.into()))?;
    let uid = device.uid.unwrap_or(0);
    let gid = device.gid.unwrap_or(0);
    let mount = Mount::bind(open_path(staged)?)?;
    match space.root() {
        // An owner that the range lacks leaves the node to root inside.
        Some(root) => {
            let (uid, _) = space.to_host(uid, 0).unwrap_or(root);
            let (_, gid) = space.to_host(0, gid).unwrap_or(root);
            chown(staged, Some(uid), Some(gid))?;
        }
        None => {
            chown(staged, Some(uid.into()), Some(gid.into()))?;
            mount.idmap(&space.namespace)?;
        }
    }
    fs::set_permissions(staged, Permissions::from_mode(device.file_mode.unwrap_or(0o666) & 0o777))?;
    Ok(mount)
}
