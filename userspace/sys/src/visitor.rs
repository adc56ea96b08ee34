//! A stopped child inside a namespace, so that /proc has a directory that describes it.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::PathBuf;

use nix::errno::Errno;
use nix::sched::CloneFlags;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, getpid};

use crate::{Call, Error, Result};

pub(crate) struct Visitor(Pid);

impl Visitor {
    /// Safe to call from a process with threads.
    pub(crate) fn join(namespace: BorrowedFd<'_>, kind: CloneFlags) -> Result<Self> {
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
            stay(namespace, kind, parent);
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

fn stay(namespace: BorrowedFd<'_>, kind: CloneFlags, parent: Pid) -> ! {
    // SAFETY: plain system calls that take no pointer.
    unsafe {
        // Root of the namespace must not trace a process that has our uid and descriptors.
        if libc::prctl(libc::PR_SET_DUMPABLE, 0usize) != 0
            || libc::setns(namespace.as_raw_fd(), kind.bits()) != 0
        {
            libc::_exit(Errno::last_raw());
        }
        // A change of credentials resets both of these.
        libc::prctl(libc::PR_SET_DUMPABLE, 0usize);
        libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as usize);
        while libc::getppid() == parent.as_raw() {
            libc::kill(libc::getpid(), libc::SIGSTOP);
        }
        libc::_exit(libc::ESRCH)
    }
}

fn wait(pid: Pid, flags: WaitPidFlag) -> nix::Result<WaitStatus> {
    loop {
        match waitpid(pid, Some(flags | WaitPidFlag::__WALL)) {
            Err(Errno::EINTR) => {}
            waited => return waited,
        }
    }
}
