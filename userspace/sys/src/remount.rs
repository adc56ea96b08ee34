//! Changing a mount that exists.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use rustix::mount::{FsPickFlags, fsconfig_reconfigure, fsconfig_set_flag, fspick};

use crate::error::to_nix;
use crate::{Call, Result};

/// Sets `MOUNT_ATTR_*` flags on a mount, and with `recursive` on those below it. An access time
/// mode, which may be 0, replaces the mount's own.
pub fn set_flags(mount: impl AsFd, flags: u64, atime: Option<u64>, recursive: bool) -> Result<()> {
    let attr = libc::mount_attr {
        attr_set: flags | atime.unwrap_or(0),
        attr_clr: atime.map_or(0, |_| libc::MOUNT_ATTR__ATIME),
        propagation: 0,
        userns_fd: 0,
    };
    set_attributes(mount.as_fd(), &attr, recursive).to("set a mount's flags")
}

/// `mount_setattr`, which rustix lacks.
pub(crate) fn set_attributes(mount: BorrowedFd<'_>, attr: &libc::mount_attr, recursive: bool) -> nix::Result<()> {
    let at = libc::AT_EMPTY_PATH | if recursive { libc::AT_RECURSIVE } else { 0 };
    let (fd, size) = (mount.as_raw_fd(), size_of_val(attr));
    // SAFETY: the path is a C string, and `attr` is as long as `size` says.
    Errno::result(unsafe { libc::syscall(libc::SYS_mount_setattr, fd, c"".as_ptr(), at, attr, size) }).map(drop)
}

/// Makes the file system whose mount has the root `mount` read-only or writable, wherever it is mounted.
pub fn set_read_only(mount: impl AsFd, read_only: bool) -> Result<()> {
    let set = |context| {
        fsconfig_set_flag(&context, if read_only { "ro" } else { "rw" })?;
        fsconfig_reconfigure(context)
    };
    let action = if read_only { "make a file system read-only" } else { "make a file system writable" };
    pick(mount.as_fd()).and_then(set).map_err(to_nix).to(action)
}

fn pick(mount: BorrowedFd<'_>) -> rustix::io::Result<OwnedFd> {
    fspick(mount, c"", FsPickFlags::FSPICK_CLOEXEC | FsPickFlags::FSPICK_EMPTY_PATH)
}

/// Makes the file system whose mount has the root `mount` forget every name that is not in use.
///
/// The kernel does that at each reconfiguration, even one that changes nothing.
pub fn forget_cached_names(mount: impl AsFd) -> Result<()> {
    pick(mount.as_fd()).and_then(fsconfig_reconfigure).map_err(to_nix).to("drop a file system's cached names")
}
