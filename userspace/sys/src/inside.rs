//! Opening a file from inside a user namespace, for a caller that stays outside and may have threads.

use std::ffi::CStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns};
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};

use crate::error::to_nix;
use crate::ns::UserNs;
use crate::vm_child::run;

/// For reading. A file in /proc then shows ids as `namespace` has them, even isolated ones.
pub fn open(namespace: &UserNs, path: &CStr) -> nix::Result<OwnedFd> {
    let join = || setns(namespace, CloneFlags::CLONE_NEWUSER);
    // SAFETY: joining is one system call.
    unsafe { open_after(join, CWD, path, OFlags::RDONLY, ResolveFlags::empty()) }
}

/// Opens `path` with `O_PATH` as root of `namespace`. It follows no symlink, and never leads out of `tree`.
pub fn find_below(namespace: &UserNs, tree: impl AsFd, path: &CStr) -> nix::Result<OwnedFd> {
    let join = || {
        setns(namespace, CloneFlags::CLONE_NEWUSER)?;
        // SAFETY: no pointer is read. The C library's wrappers would change the credentials of the caller too.
        unsafe {
            Errno::result(libc::syscall(libc::SYS_setgroups, 0usize, 0usize))?;
            Errno::result(libc::syscall(libc::SYS_setresgid, 0, 0, 0))?;
            Errno::result(libc::syscall(libc::SYS_setresuid, 0, 0, 0)).map(drop)
        }
    };
    // SAFETY: joining makes only system calls.
    unsafe { open_after(join, tree.as_fd(), path, OFlags::PATH, ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS) }
}

/// # Safety
///
/// `join` must not allocate, lock or panic.
unsafe fn open_after(
    join: impl Fn() -> nix::Result<()>,
    directory: BorrowedFd<'_>,
    path: &CStr,
    flags: OFlags,
    resolve: ResolveFlags,
) -> nix::Result<OwnedFd> {
    let mut file = None;
    let mut task = || {
        join()?;
        file = Some(openat2(directory, path, flags | OFlags::CLOEXEC, Mode::empty(), resolve).map_err(to_nix)?);
        Ok(())
    };
    // SAFETY: the caller's promise, and one more system call.
    unsafe { run(libc::CLONE_FILES, &mut task) }?;
    file.ok_or(Errno::EBADF)
}
