//! An error that names the call that failed.

use std::fmt::Display;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;

/// The result of a system call.
pub type Result<T> = std::result::Result<T, Error>;

/// A failed system call.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {}", errno.desc())]
pub struct Error {
    action: String,
    errno: Errno,
}

impl Error {
    /// `action` completes the sentence "cannot ...".
    pub fn new(action: impl Display, errno: Errno) -> Self {
        Self { action: action.to_string(), errno }
    }

    /// The kernel's reason.
    pub fn errno(&self) -> Errno {
        self.errno
    }
}

/// Says what a failed call was for.
pub trait Call<T> {
    /// `action` completes the sentence "cannot ...".
    fn to(self, action: impl Display) -> Result<T>;
}

impl<T> Call<T> for nix::Result<T> {
    fn to(self, action: impl Display) -> Result<T> {
        self.map_err(|errno| Error::new(action, errno))
    }
}

impl<T> Call<T> for io::Result<T> {
    fn to(self, action: impl Display) -> Result<T> {
        self.map_err(|error| error.raw_os_error().map_or(Errno::EIO, Errno::from_raw)).to(action)
    }
}

/// `None` where the file was not there.
pub fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// This crate's interface speaks of nix's errors alone.
pub fn to_nix(errno: rustix::io::Errno) -> Errno {
    Errno::from_raw(errno.raw_os_error())
}

/// For a caller that speaks of rustix's.
pub fn from_nix(errno: Errno) -> rustix::io::Errno {
    rustix::io::Errno::from_raw_os_error(errno as i32)
}

/// Takes ownership of the descriptor that a call returned.
///
/// # Safety
///
/// `returned` must be -1 or a new descriptor that nothing else owns.
pub(crate) unsafe fn new_fd(returned: libc::c_long) -> nix::Result<OwnedFd> {
    // SAFETY: the caller's promise.
    Errno::result(returned).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as RawFd) })
}
