//! A user namespace that lasts for one call.

use std::path::Path;

use nix::errno::Errno;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

use crate::ns_member::require_own_proc;
use crate::{Call, Result};

/// Calls `f` with the /proc directory of a process in a new namespace that has no maps.
///
/// Safe to call from a process with threads.
pub fn with_proc_dir<T>(f: impl FnOnce(&Path) -> T) -> Result<T> {
    require_own_proc()?;
    // With no exit signal, neither an ignored SIGCHLD nor another thread's `wait` can reap it.
    let flags = (libc::CLONE_NEWUSER | libc::CLONE_FILES) as libc::c_long;
    // SAFETY: without CLONE_VM this is a fork, and the child does nothing but leave.
    let pid = unsafe { libc::syscall(libc::SYS_clone, flags, 0usize, 0usize, 0usize, 0usize) };
    if Errno::result(pid).to("make a user namespace")? == 0 {
        // SAFETY: leaves without running the parent's exit handlers. A zombie keeps its namespace.
        unsafe { libc::_exit(0) }
    }
    let result = f(format!("/proc/{pid}").as_ref());
    while waitpid(Pid::from_raw(pid as libc::pid_t), Some(WaitPidFlag::__WALL)) == Err(Errno::EINTR) {}
    Ok(result)
}
