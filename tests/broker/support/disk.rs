//! A real file system for the tests to write on, and cgroups for them to delegate.

use std::fs::{self, File, Permissions};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::sync::Once;

use super::{FOREIGN, sh, unique_name};

const DISK: &str = "/run/disk";

/// A new directory of `owner`'s on ext4.
pub(crate) fn directory(owner: u32, mode: u32) -> PathBuf {
    static MOUNTED: Once = Once::new();
    MOUNTED.call_once(|| {
        let image = format!("{DISK}.img");
        sh(&format!("mkdir {DISK}; truncate -s 16M {image}; mke2fs -F {image}; mount -t ext4 -o loop {image} {DISK}"));
    });
    subdirectory(DISK.as_ref(), &unique_name(), owner, mode)
}

pub(crate) fn subdirectory(parent: &Path, name: &str, owner: u32, mode: u32) -> PathBuf {
    let path = parent.join(name);
    fs::create_dir(&path).expect("make a directory");
    chown(&path, Some(owner), Some(owner)).expect("chown");
    fs::set_permissions(&path, Permissions::from_mode(mode)).expect("chmod");
    path
}

/// A tree of the foreign range in a directory of `user`'s. Its file `data` belongs to its id 33.
pub(crate) fn foreign_tree(user: u32) -> PathBuf {
    let tree = subdirectory(&directory(user, 0o700), "tree", FOREIGN, 0o755);
    fs::write(tree.join("data"), "data").expect("write");
    chown(tree.join("data"), Some(FOREIGN + 33), Some(FOREIGN + 33)).expect("chown");
    tree
}

/// A new cgroup, delegated to `owner` as systemd would.
pub(crate) fn cgroup(owner: u32) -> PathBuf {
    let path = subdirectory("/sys/fs/cgroup".as_ref(), &unique_name(), owner, 0o755);
    for file in ["cgroup.procs", "cgroup.subtree_control", "cgroup.threads"] {
        chown(path.join(file), Some(owner), Some(owner)).expect("chown");
    }
    path
}

/// The path by which this process, or a child, reaches what it has open.
pub(crate) fn path_of(fd: impl AsFd) -> PathBuf {
    format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd()).into()
}

pub(crate) fn open(path: impl AsRef<Path>) -> File {
    File::open(path).expect("open")
}

pub(crate) fn owner(path: impl AsRef<Path>) -> (u32, u32) {
    let stat = fs::symlink_metadata(path).expect("stat");
    (stat.uid(), stat.gid())
}
