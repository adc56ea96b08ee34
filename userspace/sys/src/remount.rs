//! Changing a mount that exists.

use std::os::fd::{AsFd, AsRawFd};
use std::ptr;

use nix::errno::Errno;

use crate::error::new_fd;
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
    let at = libc::AT_EMPTY_PATH | if recursive { libc::AT_RECURSIVE } else { 0 };
    let (fd, size) = (mount.as_fd().as_raw_fd(), size_of_val(&attr));
    // SAFETY: the path is a C string, and `attr` is as long as `size` says.
    let done = unsafe { libc::syscall(libc::SYS_mount_setattr, fd, c"".as_ptr(), at, &attr, size) };
    Errno::result(done).map(drop).to("set a mount's flags")
}

/// Makes the file system whose mount has the root `mount` forget every name that is not in use.
///
/// The kernel does that at each reconfiguration, even one that changes nothing.
pub fn forget_cached_names(mount: impl AsFd) -> Result<()> {
    let action = "drop a file system's cached names";
    let (fd, flags) = (mount.as_fd().as_raw_fd(), libc::FSPICK_CLOEXEC | libc::FSPICK_EMPTY_PATH);
    // SAFETY: the path is a C string, and the call returns a new descriptor.
    let context = unsafe { new_fd(libc::syscall(libc::SYS_fspick, fd, c"".as_ptr(), flags)) }.to(action)?;
    let (command, none) = (libc::FSCONFIG_CMD_RECONFIGURE, ptr::null::<u8>());
    // SAFETY: this command takes null pointers.
    let done = unsafe { libc::syscall(libc::SYS_fsconfig, context.as_raw_fd(), command, none, none, 0) };
    Errno::result(done).map(drop).to(action)
}
