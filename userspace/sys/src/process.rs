//! Preparing the calling process to run someone else's command.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout};

use crate::error::new_fd;
use crate::{Call, Result};

/// Marks every descriptor but the standard three to be closed by `exec`.
pub fn close_others_on_exec() -> Result<()> {
    let flags = libc::CLOSE_RANGE_CLOEXEC;
    // SAFETY: with this flag the call closes nothing now.
    let done = unsafe { libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, flags) };
    Errno::result(done).map(drop).to("close inherited descriptors")
}

/// Cuts a forked child loose from whoever started its parent: it gets a session of its own, /dev/null as its standard
/// streams, and loses every descriptor but `kept`. Its own children need no reaping.
///
/// The child must neither use nor drop what owns another descriptor. The body of [`crate::clone::spawn`] drops
/// nothing that it has not captured.
pub fn detach(kept: &[BorrowedFd<'_>]) -> Result<()> {
    let action = "detach the process";
    nix::unistd::setsid().to(action)?;
    // SAFETY: ignoring a signal runs no code of ours.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigIgn) }.to(action)?;
    nix::unistd::chdir("/").to(action)?;
    let null = File::options().read(true).write(true).open("/dev/null").to(action)?;
    dup2_stdin(&null).and_then(|()| dup2_stdout(&null)).and_then(|()| dup2_stderr(&null)).to(action)?;
    drop(null);
    let mut kept: Vec<u32> = kept.iter().map(|fd| fd.as_raw_fd().unsigned_abs()).collect();
    kept.sort_unstable();
    let mut first = 3;
    for end in kept.into_iter().chain([u32::MAX]) {
        if first < end {
            // SAFETY: the call takes no pointer, and the caller has given these descriptors up.
            Errno::result(unsafe { libc::syscall(libc::SYS_close_range, first, end - 1, 0) }).to(action)?;
        }
        first = first.max(end.saturating_add(1));
    }
    Ok(())
}

/// A descriptor that can be read once the process has ended.
pub fn open(pid: nix::unistd::Pid) -> Result<OwnedFd> {
    // SAFETY: the call takes no pointer, and returns a new descriptor.
    unsafe { new_fd(libc::syscall(libc::SYS_pidfd_open, pid.as_raw(), 0)) }.to(format_args!("open pid {pid}"))
}

/// Whether some process has this real uid. The kernel answers for an unused uid without looking at any.
pub fn runs_as(uid: u32) -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_getpriority, libc::PRIO_USER, uid) >= 0 }
}

/// Takes a capability, given by its number, out of the bounding set.
pub fn drop_from_bounding_set(capability: u8) -> Result<()> {
    // SAFETY: the call takes no pointer.
    let done = unsafe { libc::prctl(libc::PR_CAPBSET_DROP, usize::from(capability)) };
    Errno::result(done).map(drop).to("drop a capability")
}

/// Leaves the inherited session keyring, whose keys any holder can use, for an empty one.
pub fn new_session_keyring() -> Result<()> {
    let join = libc::KEYCTL_JOIN_SESSION_KEYRING;
    // SAFETY: a null name asks for an anonymous keyring.
    match Errno::result(unsafe { libc::syscall(libc::SYS_keyctl, join, 0usize) }) {
        // Where the call is absent or filtered, the command cannot reach a key either.
        Ok(_) | Err(Errno::ENOSYS | Errno::EPERM) => Ok(()),
        Err(errno) => Err(errno).to("make a session keyring (see kernel.keys.maxkeys)"),
    }
}

/// Undoes an inherited "ignore SIGCHLD", under which the kernel discards exit statuses.
pub fn keep_exit_statuses() -> Result<()> {
    // SAFETY: the default action runs no code of ours.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }.map(drop).to("reset SIGCHLD")
}

/// Makes `terminal` the controlling terminal of the caller, who must lead a session.
pub fn take_terminal(terminal: impl AsFd) -> Result<()> {
    // SAFETY: the request takes an integer.
    let done = unsafe { libc::ioctl(terminal.as_fd().as_raw_fd(), libc::TIOCSCTTY, 0) };
    Errno::result(done).map(drop).to("take the terminal")
}

/// Gives the terminal `to` the size of `from`.
pub fn copy_window_size(from: impl AsFd, to: impl AsFd) -> Result<()> {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    for (fd, request) in [(from.as_fd(), libc::TIOCGWINSZ), (to.as_fd(), libc::TIOCSWINSZ)] {
        // SAFETY: both requests take a pointer to one `winsize`.
        Errno::result(unsafe { libc::ioctl(fd.as_raw_fd(), request, &mut size) }).to("copy the window size")?;
    }
    Ok(())
}

/// Brings up an interface of the caller's network namespace.
pub fn interface_up(name: &str) -> Result<()> {
    let action = format_args!("bring up {name}");
    let flags = SockFlag::SOCK_CLOEXEC;
    let socket = socket(AddressFamily::Unix, SockType::Datagram, flags, None).to(action)?;
    let mut request =
        libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags: 0 } };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    // SAFETY: both requests take a pointer to one `ifreq`, and use its flags.
    unsafe {
        Errno::result(libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFFLAGS, &mut request)).to(action)?;
        request.ifr_ifru.ifru_flags |= libc::IFF_UP as libc::c_short;
        Errno::result(libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS, &request)).map(drop).to(action)
    }
}
