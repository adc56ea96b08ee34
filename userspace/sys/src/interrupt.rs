//! Making a thread of ours give up the system call that it waits in.

use std::ffi::c_int;

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::unistd::{Pid, getpid};

const SIGNAL: Signal = Signal::SIGUSR1;

/// Lets [`send`] reach this thread, and those that it starts.
pub fn allow() -> nix::Result<()> {
    extern "C" fn do_nothing(_: c_int) {}
    let action = SigAction::new(SigHandler::Handler(do_nothing), SaFlags::empty(), SigSet::empty());
    // SAFETY: the handler does nothing.
    unsafe { sigaction(SIGNAL, &action) }?;
    SigSet::from(SIGNAL).thread_unblock()
}

/// If `thread` is waiting, its call fails with EINTR. One that it has yet to make is not affected.
pub fn send(thread: Pid) {
    // SAFETY: the call takes no pointer, and reaches only this process, which has a handler.
    unsafe { libc::syscall(libc::SYS_tgkill, getpid().as_raw(), thread.as_raw(), SIGNAL as c_int) };
}
