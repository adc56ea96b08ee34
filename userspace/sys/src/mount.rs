//! The descriptor-based mount API.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::mount::{self as api, FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags, OpenTreeFlags};

use crate::error::to_nix;
use crate::ns::UserNs;
use crate::remount::set_attributes;
use crate::{Call, Result};

/// Restrictions to put on a mount. None is ever lifted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Restrict {
    /// Nothing can be written through the mount.
    pub read_only: bool,
    /// Set-id bits and file capabilities have no effect.
    pub no_suid: bool,
    /// Device nodes cannot be opened.
    pub no_dev: bool,
    /// Files cannot be executed.
    pub no_exec: bool,
}

impl Restrict {
    fn bits(self) -> u64 {
        u64::from(self.read_only) * libc::MOUNT_ATTR_RDONLY
            + u64::from(self.no_suid) * libc::MOUNT_ATTR_NOSUID
            + u64::from(self.no_dev) * libc::MOUNT_ATTR_NODEV
            + u64::from(self.no_exec) * libc::MOUNT_ATTR_NOEXEC
    }
}

/// A mount that starts out attached nowhere. Unless it is attached, it goes with its descriptor.
#[derive(Debug)]
pub struct Mount(OwnedFd);

impl Mount {
    /// A bind mount of the file or directory `source`, without the mounts below it.
    pub fn bind(source: impl AsFd) -> Result<Self> {
        Self::open_tree(source.as_fd(), OpenTreeFlags::empty())
    }

    /// A bind mount of `source` and of every mount below it.
    pub fn bind_recursive(source: impl AsFd) -> Result<Self> {
        Self::open_tree(source.as_fd(), OpenTreeFlags::AT_RECURSIVE)
    }

    fn open_tree(source: BorrowedFd<'_>, depth: OpenTreeFlags) -> Result<Self> {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC | OpenTreeFlags::AT_EMPTY_PATH;
        api::open_tree(source, c"", flags | depth).map(Self).map_err(to_nix).to("make a bind mount (open_tree)")
    }

    /// Mounts a new file system. An option is `key` or `key=value`; a device is `source=PATH`.
    pub fn new(fs_type: &str, options: &[&str], restrict: Restrict) -> Result<Self> {
        let action = format_args!("mount {fs_type}");
        let context = api::fsopen(fs_type, FsOpenFlags::FSOPEN_CLOEXEC).map_err(to_nix).to(action)?;
        for &option in options {
            let set = match option.split_once('=') {
                Some((key, value)) => api::fsconfig_set_string(&context, key, value),
                None => api::fsconfig_set_flag(&context, option),
            };
            set.map_err(to_nix).to(format_args!("mount {fs_type} with {option:?}"))?;
        }
        let flags = MountAttrFlags::from_bits_retain(restrict.bits() as u32);
        let mount =
            api::fsconfig_create(&context).and_then(|()| api::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, flags));
        mount.map(Self).map_err(to_nix).to(action)
    }

    /// Shows a file stored with id N as owned by id N of `namespace`. Only before attaching.
    pub fn idmap(&self, namespace: &UserNs) -> Result<()> {
        let fd = namespace.as_fd().as_raw_fd() as u64;
        self.set(libc::MOUNT_ATTR_IDMAP, 0, fd).to("make an idmapped mount")
    }

    /// Sets the flags that `restrict` has, and lifts none.
    pub fn restrict(&self, restrict: Restrict) -> Result<()> {
        self.set(restrict.bits(), 0, 0).to("restrict a mount")
    }

    /// Stops mounts from propagating to and from the mount that this one was copied from.
    pub fn make_private(&self) -> Result<()> {
        self.set(0, libc::MS_PRIVATE, 0).to("make a mount private")
    }

    fn set(&self, attr_set: u64, propagation: u64, userns_fd: u64) -> nix::Result<()> {
        set_attributes(self.as_fd(), &libc::mount_attr { attr_set, attr_clr: 0, propagation, userns_fd }, true)
    }

    /// Puts the mount on top of `target`. The descriptor still refers to the mount's root.
    pub fn attach(&self, target: impl AsFd) -> Result<()> {
        let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
        api::move_mount(self, c"", target, c"", flags).map_err(to_nix).to("attach a mount")
    }
}

impl AsFd for Mount {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A mount that another process made. If it is none, the kernel refuses each operation.
impl From<OwnedFd> for Mount {
    fn from(fd: OwnedFd) -> Self {
        Self(fd)
    }
}

impl From<Mount> for OwnedFd {
    fn from(mount: Mount) -> Self {
        mount.0
    }
}
