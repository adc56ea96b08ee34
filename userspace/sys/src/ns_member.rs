//! Short-lived children that join a namespace, to learn what only a member can tell.
//!
//! All of this is safe to call from a process with threads.

use std::convert::Infallible;
use std::fs::File;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::PathBuf;

use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat};
use nix::sched::{CloneFlags, setns};
use nix::sys::prctl;
use nix::sys::signal::{Signal, kill};
use nix::sys::stat::Mode;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, getpid, getppid};

use crate::vm_child::{self, Child};
use crate::{Call, Error, Result};

/// How often joining is tried, since root of the namespace can kill a member.
const ATTEMPTS: usize = 100;

/// What the child does in a user namespace before it exits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    None,
    /// Takes this gid of the namespace.
    TakeGid(u32),
}

/// A child in a user namespace, so that /proc has a directory that describes it.
pub(crate) struct Member(Child);

impl Member {
    /// A zombie, whose maps and status can be read. Its cost does not grow with the caller's memory.
    pub(crate) fn exited(namespace: BorrowedFd<'_>, step: Step) -> Result<Self> {
        require_own_proc()?;
        let mut task = || join(namespace).and_then(|()| step.take());
        // SAFETY: the task makes only system calls, with buffers on its stack.
        let attempts = (0..ATTEMPTS).map(|_| unsafe { vm_child::run_and_restore(libc::CLONE_FILES, &mut task) });
        let attempt = attempts.into_iter().find(|attempt| !matches!(attempt, Err(Errno::EINTR)));
        attempt.unwrap_or(Err(Errno::EINTR)).map(Self).to("join the namespace")
    }

    /// A stopped process. Unlike a zombie's, its files can be written by root of the caller's namespace.
    pub(crate) fn stopped(namespace: BorrowedFd<'_>) -> Result<Self> {
        require_own_proc()?;
        let parent = getpid();
        // With a shared table the child keeps none of the caller's descriptors open. With no exit
        // signal, neither an ignored SIGCHLD nor another thread's `wait` can reap it.
        let flags = libc::CLONE_FILES as libc::c_long;
        // SAFETY: without CLONE_VM this is a fork, and the child only makes system calls.
        let pid = unsafe { libc::syscall(libc::SYS_clone, flags, 0usize, 0usize, 0usize, 0usize) };
        if Errno::result(pid).to("start a process")? == 0 {
            let Err(errno) = stay(namespace, parent);
            // SAFETY: leaves without running the parent's destructors and exit handlers.
            unsafe { libc::_exit(errno as i32) }
        }
        let pid = Pid::from_raw(pid as libc::pid_t);
        let errno = loop {
            match waitpid(pid, Some(WaitPidFlag::WUNTRACED | WaitPidFlag::__WALL)) {
                Err(Errno::EINTR) => {}
                Ok(WaitStatus::Stopped(..)) => return Ok(Self(Child(pid))),
                Ok(WaitStatus::Exited(_, errno)) => break Errno::from_raw(errno),
                _ => break Errno::ESRCH,
            }
        };
        Err(Error::new("join the namespace", errno))
    }

    pub(crate) fn proc_dir(&self) -> PathBuf {
        format!("/proc/{}", self.0.0).into()
    }
}

/// A mount namespace as one of its processes sees it.
pub(crate) struct MountView {
    pub(crate) mountinfo: File,
    pub(crate) root: OwnedFd,
}

impl MountView {
    /// The view from the namespace's root.
    pub(crate) fn of_namespace(namespace: BorrowedFd<'_>) -> Result<Self> {
        let proc = open(c"/proc", OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty()).to("open /proc")?;
        let mut view = None;
        let mut task = || {
            setns(namespace, CloneFlags::CLONE_NEWNS)?;
            view = Some(Self::open(openat(&proc, c"self", OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty())?)?);
            Ok(())
        };
        // SAFETY: the task makes only system calls. What it opens is in the table that it shares with us.
        let attempt = unsafe { vm_child::run_and_restore(libc::CLONE_FILES, &mut task) };
        attempt.and_then(|_| view.ok_or(Errno::ESRCH)).to("join the mount namespace")
    }

    /// The view of the process that has this directory in /proc.
    pub(crate) fn open(proc_dir: OwnedFd) -> nix::Result<Self> {
        let open = |name, flags| openat(&proc_dir, name, flags | OFlag::O_CLOEXEC, Mode::empty());
        Ok(Self { mountinfo: open(c"mountinfo", OFlag::O_RDONLY)?.into(), root: open(c"root", OFlag::O_PATH)? })
    }
}

/// A child's number must mean the same in /proc as it does to us.
pub(crate) fn require_own_proc() -> Result<()> {
    let seen = std::fs::read_link("/proc/self").to("read /proc/self")?;
    if seen.as_os_str() != getpid().to_string().as_str() {
        return Err(Error::new("use a /proc that belongs to another pid namespace", Errno::EXDEV));
    }
    Ok(())
}

// The rest runs in the child, so it must not allocate or take a lock.

fn join(namespace: BorrowedFd<'_>) -> nix::Result<()> {
    // Root of the namespace must not trace a process that has our uid and descriptors.
    prctl::set_dumpable(false)?;
    setns(namespace, CloneFlags::CLONE_NEWUSER)?;
    // A change of credentials resets it.
    prctl::set_dumpable(false)
}

impl Step {
    fn take(self) -> nix::Result<()> {
        match self {
            Self::None => Ok(()),
            Self::TakeGid(gid) => {
                // SAFETY: takes no pointer. The C library's wrapper would signal the parent's threads.
                Errno::result(unsafe { libc::syscall(libc::SYS_setresgid, gid, gid, gid) })?;
                prctl::set_dumpable(false)
            }
        }
    }
}

fn stay(namespace: BorrowedFd<'_>, parent: Pid) -> nix::Result<Infallible> {
    join(namespace)?;
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    while getppid() == parent {
        kill(getpid(), Signal::SIGSTOP)?;
    }
    Err(Errno::ESRCH)
}
