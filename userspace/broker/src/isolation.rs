//! Whether a caller is in an isolated namespace. Its credentials do not tell: they are those of the owner.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use isons_sys::Call as _;
use isons_sys::ns::UserNs;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;

use crate::HOST_NAMESPACE;

/// Whether the process that connected is known to be outside every isolated namespace. Then it was when it
/// connected, since no process can leave one.
pub(crate) fn is_outside(socket: &UnixStream, pid: Option<Pid>) -> bool {
    namespace_of_peer(socket, pid).and_then(is_within_one).is_ok_and(|is_within| !is_within)
}

fn namespace_of_peer(socket: &UnixStream, pid: Option<Pid>) -> isons_sys::Result<UserNs> {
    let action = "find the process that connected";
    let process = getsockopt(socket, sockopt::PeerPidfd).to(action)?;
    let namespace = UserNs::of_process(pid.ok_or(Errno::ESRCH).to(action)?)?;
    // If it still runs, the pid was not another's.
    match poll(&mut [PollFd::new(process.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO).to(action)? {
        0 => Ok(namespace),
        _ => Err(Errno::ESRCH).to(action),
    }
}

fn is_within_one(namespace: UserNs) -> isons_sys::Result<bool> {
    let mut next = Some(namespace);
    while let Some(namespace) = next.filter(|namespace| namespace.inode() != HOST_NAMESPACE) {
        if namespace.is_isolated()? {
            return Ok(true);
        }
        next = namespace.parent()?;
    }
    Ok(false)
}
