//! What the supervisor and its children say to each other. An error travels as its text.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use isons_sys::channel::Channel;
use isons_sys::clone::{self, Child, User};
use nix::sched::CloneFlags;

use crate::error::{Error, Result};

/// The first byte of a message is this, or the status of a failure whose text follows.
const PROCEED: u8 = 0;
const OWN_FAILURE: u8 = 125;

pub(crate) struct Link(Channel);

impl Link {
    pub(crate) fn send(&self, fds: &[BorrowedFd<'_>]) -> Result<()> {
        // If the peer has failed, its reason is the better error.
        self.0.send(&[PROCEED], fds).or_else(|error| {
            if error.errno() == nix::Error::EPIPE {
                self.receive()?;
            }
            Err(error.into())
        })
    }

    /// `None` once the peer has ended, or has executed its command.
    pub(crate) fn receive(&self) -> Result<Option<Vec<OwnedFd>>> {
        let Some((bytes, fds)) = self.0.receive()? else {
            return Ok(None);
        };
        let message = String::from_utf8_lossy(&bytes[1..]).into_owned();
        match bytes[0] {
            PROCEED => Ok(Some(fds)),
            OWN_FAILURE => Err(Error::Child(message)),
            status => Err(Error::Exec { message, status }),
        }
    }

    pub(crate) fn expect(&self) -> Result<Vec<OwnedFd>> {
        self.receive()?.ok_or_else(ended_early)
    }

    pub(crate) fn expect_exactly<const N: usize>(&self) -> Result<[OwnedFd; N]> {
        self.expect()?.try_into().map_err(|_| ended_early())
    }

    fn report(&self, error: &Error) -> u8 {
        let status = match error {
            Error::Exec { status, .. } => *status,
            _ => OWN_FAILURE,
        };
        // With the supervisor gone, nobody is left to tell.
        let _ = self.0.send(&[&[status], error.to_string().as_bytes()].concat(), &[]);
        status
    }
}

fn ended_early() -> Error {
    Error::Child("a process ended in the middle of setting up the namespace".into())
}

/// A child that is killed and reaped if it is dropped.
pub(crate) struct Process(Option<Child>);

impl Process {
    /// Runs `body` in a child. Its error comes out of the returned link.
    pub(crate) fn spawn(
        user: User,
        namespaces: CloneFlags,
        body: impl FnOnce(&Link) -> Result<()>,
    ) -> isons_sys::Result<(Self, Link)> {
        let (ours, theirs) = Channel::pair()?;
        let mut ours = Some(ours);
        let child = clone::spawn(user, namespaces, || {
            // The child must see the end of the stream if the parent dies.
            ours = None;
            let link = Link(theirs);
            body(&link).map_or_else(|error| link.report(&error), |()| 0)
        })?;
        let ours = ours.expect("only the child's copy was cleared");
        Ok((Self(Some(child)), Link(ours)))
    }

    pub(crate) fn child(&self) -> &Child {
        self.0.as_ref().expect("only `wait` takes the child")
    }

    pub(crate) fn wait(mut self) -> Result<clone::Exit> {
        Ok(self.0.take().expect("`wait` runs once").wait()?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Some(child) = self.0.take()
            && child.signal(nix::libc::SIGKILL).is_ok()
        {
            let _ = child.wait();
        }
    }
}

/// Gets a descriptor from a short-lived child, which is free to change its namespaces and ids.
pub(crate) fn from_helper<T: AsFd>(namespaces: CloneFlags, make: impl FnOnce() -> Result<T>) -> Result<OwnedFd> {
    let (_helper, link) = Process::spawn(User::Same, namespaces, |link| link.send(&[make()?.as_fd()]))?;
    link.expect_exactly().map(|[fd]| fd)
}
