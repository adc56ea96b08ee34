//! Socket activation, as in sd_listen_fds(3).

use std::env;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

use nix::errno::Errno;

use crate::{Call, Result};

const FIRST: RawFd = 3;

/// The descriptors that a service manager passed to this process. A second call returns none.
///
/// Call it before opening anything, so that a wrong `LISTEN_FDS` is an error.
pub fn take_sockets() -> Result<Vec<OwnedFd>> {
    static TAKEN: AtomicBool = AtomicBool::new(false);

    let number = |name| env::var(name).ok()?.parse::<u32>().ok();
    if number("LISTEN_PID") != Some(std::process::id()) || TAKEN.swap(true, Ordering::Relaxed) {
        return Ok(Vec::new());
    }
    let take = |fd| {
        // SAFETY: the calls take no pointer. Whatever this program opens is close-on-exec, so a
        // descriptor that is not was inherited, and nothing else owns it.
        unsafe {
            if Errno::result(libc::fcntl(fd, libc::F_GETFD))? & libc::FD_CLOEXEC != 0 {
                return Err(Errno::EBADF);
            }
            Errno::result(libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC))?;
            Ok(OwnedFd::from_raw_fd(fd))
        }
    };
    let fds = (FIRST..).take(number("LISTEN_FDS").unwrap_or(0) as usize);
    fds.map(take).collect::<nix::Result<_>>().to("take the sockets named by LISTEN_FDS")
}
