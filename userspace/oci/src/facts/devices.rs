//! The host's device nodes that a config has as volumes, or within volumes.

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::statfs::{DEVPTS_SUPER_MAGIC, fstatfs};
use nix::sys::statvfs::FsFlags;
use rustix::fs::{FileType, OFlags, major, minor};

use crate::config::{Config, Device};
use crate::files::{open_below, open_path};

/// It finds its terminals by the directory that it lies in.
const PTMX: (u32, u32) = (5, 2);

/// A node below the source of one of the config's mounts.
pub(crate) struct Inner {
    /// That mount's index.
    pub(crate) mount: usize,
    /// Its path is relative to the source.
    pub(crate) device: Device,
}

/// `None` unless `file` is a node that a copy could stand in for. The copy is to be at `path`.
pub(super) fn describe(file: &OwnedFd, path: &Path) -> Option<Device> {
    let status = rustix::fs::fstat(file).ok()?;
    let kind = match FileType::from_raw_mode(status.st_mode) {
        FileType::CharacterDevice => "c",
        FileType::BlockDevice => "b",
        _ => return None,
    };
    let numbers = (major(status.st_rdev), minor(status.st_rdev));
    let file_system = fstatfs(file).ok()?;
    let is_terminal = file_system.filesystem_type() == DEVPTS_SUPER_MAGIC || (kind, numbers) == ("c", PTMX);
    let is_shut = file_system.flags().contains(FsFlags::ST_NODEV);
    (!is_terminal && !is_shut).then(|| Device {
        path: path.to_owned(),
        kind: kind.to_owned(),
        major: numbers.0,
        minor: numbers.1,
        file_mode: Some(status.st_mode & 0o777),
        uid: Some(status.st_uid),
        gid: Some(status.st_gid),
    })
}

/// The nodes in each volume that is the host's /dev or a directory of it.
pub(crate) fn in_volumes(config: &Config) -> Vec<Inner> {
    let Ok(dev) = fs::metadata("/dev") else { return Vec::new() };
    let is_own_file_system = fs::metadata("/").is_ok_and(|root| root.dev() != dev.dev());
    let mut found = Vec::new();
    for (index, mount) in config.spec.mounts.iter().enumerate().filter(|(_, it)| is_own_file_system && it.is_bind()) {
        let source = config.bundle.join(&mount.source);
        if fs::metadata(&source).is_ok_and(|it| it.is_dir() && it.dev() == dev.dev()) {
            found.extend(below(&source, dev.dev()).into_iter().map(|device| Inner { mount: index, device }));
        }
    }
    found
}

fn below(top: &Path, file_system: u64) -> Vec<Device> {
    let Ok(tree) = open_path(top) else { return Vec::new() };
    let mut devices = Vec::new();
    let mut pending = vec![PathBuf::new()];
    while let Some(directory) = pending.pop() {
        for entry in fs::read_dir(top.join(&directory)).into_iter().flatten().flatten() {
            let path = directory.join(entry.file_name());
            match entry.metadata() {
                Ok(status) if status.dev() != file_system || status.is_symlink() => {}
                Ok(status) if status.is_dir() => pending.push(path),
                _ => devices.extend(open_below(&tree, &path, OFlags::PATH).ok().and_then(|it| describe(&it, &path))),
            }
        }
    }
    devices
}
