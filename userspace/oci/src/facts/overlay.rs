//! Finding the overlay that an engine has mounted as a container's root.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_sys::mount_table::{self, Entry, Position};
use nix::sys::statfs::{OVERLAYFS_SUPER_MAGIC, fstatfs};
use nix::sys::statvfs::FsFlags;

use crate::overlay::{EngineOverlay, Layers, MountNamespace, Place};
use crate::process;

const FLAGS: [(FsFlags, &str); 6] = [
    (FsFlags::ST_RDONLY, "ro"),
    (FsFlags::ST_NOSUID, "nosuid"),
    (FsFlags::ST_NODEV, "nodev"),
    (FsFlags::ST_NOEXEC, "noexec"),
    (FsFlags::ST_NOATIME, "noatime"),
    (FsFlags::ST_NODIRATIME, "nodiratime"),
];

pub(super) fn is_overlay(tree: &OwnedFd) -> Result<bool> {
    Ok(fstatfs(tree)?.filesystem_type() == OVERLAYFS_SUPER_MAGIC)
}

/// `None` if `root` is on no overlay, and an error within if it is on one that cannot be mounted again.
pub(super) fn find(root: &OwnedFd) -> Result<Option<Result<EngineOverlay>>> {
    Ok(is_overlay(root)?.then(|| describe(root)))
}

fn describe(root: &OwnedFd) -> Result<EngineOverlay> {
    let entry = mount_table::entry_of(root)?;
    ensure!(
        entry.root == Path::new("/") && Position::of(root)?.is_top,
        "it is a directory within an overlay, which has no idmapped mounts on this kernel"
    );
    let layers = Layers::parse(&entry.options)?;
    let places = places(&entry)?;
    let base = base(&layers, &places)?;
    let present = fstatfs(root)?.flags();
    let flags = FLAGS.iter().filter(|(flag, _)| present.contains(*flag)).map(|(_, name)| name.to_string());
    Ok(EngineOverlay { device: entry.device, places, layers, base, flags: flags.collect() })
}

/// An engine whose options would not fit in a page names the layers from a directory of its own, which is above the
/// upper layer or above the mount point.
fn base(layers: &Layers, places: &[Place]) -> Result<PathBuf> {
    let upper = layers.upper.iter().filter(|upper| upper.is_absolute());
    let mut bases = upper.chain(places.iter().map(|place| &place.path)).flat_map(|path| path.ancestors());
    let base = bases.find(|base| layers.directories().all(|path| base.join(path).is_dir()));
    Ok(base.context("it is an overlay whose layers are no longer where its options say")?.to_owned())
}

/// A builder calls the runtime from a mount namespace of its own, and goes on using the mount that it has outside.
/// On the containerd image store, BuildKit gives it a bind of a mount that it keeps elsewhere.
fn places(entry: &Entry) -> Result<Vec<Place>> {
    let mut namespaces: Vec<MountNamespace> = Vec::new();
    for member in process::lineage() {
        let Ok(inode) = mount_namespace(member.pid()) else { continue };
        namespaces.retain(|namespace| namespace.inode != inode);
        namespaces.insert(0, MountNamespace { inode, member });
    }
    if let [namespace] = namespaces[..]
        && mount_table::is_mounted_once(entry.device)
    {
        return Ok(vec![Place { namespace, path: entry.mount_point.clone() }]);
    }
    let mut places = Vec::new();
    for namespace in namespaces {
        let table = mount_table::of_process(format!("/proc/{}", namespace.member.pid()).as_ref())?;
        let mounts = table.into_iter().filter(|other| other.device == entry.device && other.root == entry.root);
        places.extend(mounts.map(|mount| Place { namespace, path: mount.mount_point }));
    }
    ensure!(!places.is_empty(), "it is an overlay that is mounted nowhere");
    Ok(places)
}

/// The inode of the one that `process` is in, which is a pid or `thread-self`.
pub(crate) fn mount_namespace(process: impl std::fmt::Display) -> std::io::Result<u64> {
    Ok(fs::metadata(format!("/proc/{process}/ns/mnt"))?.ino())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::process::Process;

    #[test]
    fn relative_layers_are_found_from_the_engines_directory() {
        let home = tempfile::tempdir().unwrap();
        for directory in ["l/SHORT", "top/diff", "top/work"] {
            fs::create_dir_all(home.path().join(directory)).unwrap();
        }
        let layers = Layers::parse(&["lowerdir=l/SHORT", "upperdir=top/diff", "workdir=top/work"].map(Into::into));
        let namespace = MountNamespace { inode: 0, member: Process::current().unwrap() };
        let places = [Place { namespace, path: home.path().join("top/merged") }];
        assert_eq!(base(&layers.unwrap(), &places).unwrap(), home.path());
    }
}
