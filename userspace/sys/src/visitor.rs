//! Short-lived children that join a namespace, to learn what only a member can tell.
//!
//! All of this is safe to call from a process with threads.

use std::convert::Infallible;
use std::os::fd::BorrowedFd;
use std::path::PathBuf;

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sched::{CloneFlags, setns};
use nix::sys::prctl;
use nix::sys::signal::{Signal, kill};
use nix::sys::stat::Mode;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, getpid, getppid, read};

use crate::{Call, Error, Result};

/// What the child does after joining.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Errand {
    None,
    /// Takes gid 0 of the namespace.
    TakeRootGid,
    /// Fails with EEXIST if `uid_map`, read from inside, starts with the parent's uid 0.
    RejectIdentityMap,
}

/// A stopped child inside a namespace, so that /proc has a directory that describes it.
pub(crate) struct Visitor(Pid);

impl Visitor {
    pub(crate) fn join(namespace: BorrowedFd<'_>, kind: CloneFlags, errand: Errand) -> Result<Self> {
        let parent = getpid();
        // The child's number must mean the same in /proc as it does to us.
        let seen = std::fs::read_link("/proc/self").to("read /proc/self")?;
        if seen.as_os_str() != parent.to_string().as_str() {
            let action = "use a /proc that belongs to another pid namespace";
            return Err(Error::new(action, Errno::EXDEV));
        }
        // With a shared table the child keeps none of the caller's descriptors open. With no exit
        // signal, neither an ignored SIGCHLD nor another thread's `wait` can reap it.
        let flags = libc::CLONE_FILES as libc::c_long;
        // SAFETY: without CLONE_VM this is a fork, and the child only makes system calls.
        let pid = unsafe { libc::syscall(libc::SYS_clone, flags, 0usize, 0usize, 0usize, 0usize) };
        if Errno::result(pid).to("start a process")? == 0 {
            let Err(errno) = stay(namespace, kind, errand, parent);
            // SAFETY: leaves without running the parent's destructors and exit handlers.
            unsafe { libc::_exit(errno as i32) }
        }
        let pid = Pid::from_raw(pid as libc::pid_t);
        let errno = match wait(pid, WaitPidFlag::WUNTRACED) {
            Ok(WaitStatus::Stopped(..)) => return Ok(Self(pid)),
            Ok(WaitStatus::Exited(_, errno)) => Errno::from_raw(errno),
            _ => Errno::ESRCH,
        };
        Err(Error::new("join the namespace", errno))
    }

    pub(crate) fn proc_dir(&self) -> PathBuf {
        format!("/proc/{}", self.0).into()
    }
}

impl Drop for Visitor {
    fn drop(&mut self) {
        // The child is ours and unreaped, so neither call can fail.
        let _ = kill(self.0, Signal::SIGKILL);
        let _ = wait(self.0, WaitPidFlag::empty());
    }
}

/// Runs in the child, so it must not allocate or take a lock.
fn stay(namespace: BorrowedFd<'_>, kind: CloneFlags, errand: Errand, parent: Pid) -> nix::Result<Infallible> {
    // Root of the namespace must not trace a process that has our uid and descriptors.
    prctl::set_dumpable(false)?;
    setns(namespace, kind)?;
    match errand {
        Errand::None => {}
        Errand::TakeRootGid => {
            // SAFETY: takes no pointer. The C library's wrapper would signal the parent's threads.
            Errno::result(unsafe { libc::syscall(libc::SYS_setresgid, 0, 0, 0) })?;
        }
        Errand::RejectIdentityMap => {
            const IDENTITY: [u8; 22] = *b"         0          0 ";
            let mut start = [0; IDENTITY.len()];
            read(open(c"/proc/self/uid_map", OFlag::O_CLOEXEC, Mode::empty())?, &mut start)?;
            if start == IDENTITY {
                return Err(Errno::EEXIST);
            }
        }
    }
    // A change of credentials resets both of these.
    prctl::set_dumpable(false)?;
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    while getppid() == parent {
        kill(getpid(), Signal::SIGSTOP)?;
    }
    Err(Errno::ESRCH)
}

fn wait(pid: Pid, flags: WaitPidFlag) -> nix::Result<WaitStatus> {
    loop {
        match waitpid(pid, Some(flags | WaitPidFlag::__WALL)) {
            Err(Errno::EINTR) => {}
            waited => return waited,
        }
    }
}
