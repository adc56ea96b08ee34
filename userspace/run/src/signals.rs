//! Passing the supervisor's signals on to the command.

use std::fs;
use std::os::fd::{AsFd, BorrowedFd};

use isons_sys::Call;
use isons_sys::clone::{Child, Exit};
use nix::libc::{self, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM};
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;

use crate::error::Result;

/// These concern the supervisor itself.
const NOT_PASSED: [Signal; 5] = [Signal::SIGCHLD, Signal::SIGPIPE, Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU];

/// The status of a container that asked to be rebooted, as in systemd-nspawn.
const REBOOTED: u8 = 133;

pub(crate) struct Signals {
    fd: SignalFd,
    is_pid_1: bool,
    /// The signal that we turned into SIGKILL.
    enforced: Option<i32>,
}

impl Signals {
    /// From now on, signals queue up instead of ending this process.
    pub(crate) fn catch(is_pid_1: bool) -> Result<Self> {
        let mut set = SigSet::all();
        NOT_PASSED.into_iter().for_each(|signal| set.remove(signal));
        set.thread_block().to("block signals")?;
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        let fd = SignalFd::with_flags(&set, flags).to("open a signalfd")?;
        Ok(Self { fd, is_pid_1, enforced: None })
    }

    /// Passes on the queued signals, and calls `resized` if the window has changed.
    pub(crate) fn pass_on(&mut self, child: &Child, resized: impl Fn()) -> Result<()> {
        while let Some(info) = self.fd.read_signal().to("read a signal")? {
            let number = info.ssi_signo as i32;
            if number == libc::SIGWINCH {
                resized();
            }
            let asks_to_end = [SIGHUP, SIGINT, SIGQUIT, SIGTERM].contains(&number);
            // Each fails only if the command has ended, or has become a user that we may not signal.
            if self.is_pid_1 && matches!(number, SIGINT | SIGTERM) && is_systemd(child.pid()) {
                // systemd takes SIGTERM as "re-execute", and this as "power off".
                let _ = child.signal(libc::SIGRTMIN() + 4);
            } else if self.is_pid_1 && asks_to_end && is_deaf(child.pid(), number) {
                self.enforced = Some(number);
                let _ = child.signal(SIGKILL);
            } else if let (libc::SI_KERNEL, Ok(signal)) = (info.ssi_code, Signal::try_from(number)) {
                // It came from our terminal, which would have sent it to the whole job.
                let _ = killpg(child.pid(), signal);
            } else {
                let _ = child.signal(number);
            }
        }
        Ok(())
    }

    /// The status to report for the command.
    pub(crate) fn status(&self, exit: Exit) -> u8 {
        match (exit, self.enforced) {
            (Exit::Signal(SIGKILL), Some(number)) => Exit::Signal(number).status(),
            // PID 1 cannot die of these two. They are how the kernel reports its `reboot` call.
            (Exit::Signal(SIGINT), _) if self.is_pid_1 => 0,
            (Exit::Signal(SIGHUP), _) if self.is_pid_1 => REBOOTED,
            _ => exit.status(),
        }
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

fn is_systemd(pid: Pid) -> bool {
    fs::read(format!("/proc/{pid}/comm")).is_ok_and(|name| name == b"systemd\n")
}

/// Whether `pid` leaves the signal to its default action, which the kernel drops for a PID 1.
fn is_deaf(pid: Pid, number: i32) -> bool {
    let read = |name| fs::read(format!("/proc/{pid}/{name}")).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    // Inside `sigwait`, the awaited signals show as unblocked. Looking several times covers the
    // moments when a process enters or leaves that call.
    let waiting = format!("{} ", libc::SYS_rt_sigtimedwait);
    (0..3).all(|_| {
        read("status").is_ok_and(|status| has_default_action(&status, number))
            && read("syscall").is_ok_and(|call| !call.starts_with(&waiting))
    })
}

fn has_default_action(status: &str, number: i32) -> bool {
    ["SigBlk:", "SigIgn:", "SigCgt:"].iter().all(|field| {
        let mask = status.lines().find_map(|line| line.strip_prefix(field));
        let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
        mask.is_some_and(|mask| mask & 1 << (number - 1) == 0)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blocked_ignored_or_caught_signal_has_no_default_action() {
        let status = "SigBlk:\t0000000000000001\nSigIgn:\t0000000000000002\nSigCgt:\t0000000000004000\n";
        let defaults = [SIGHUP, SIGINT, SIGQUIT, SIGTERM].map(|it| has_default_action(status, it));
        assert_eq!(defaults, [false, false, true, false]);
    }
}
