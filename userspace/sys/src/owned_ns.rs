//! Namespaces of the other kinds, each of which a user namespace owns.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use nix::errno::Errno;
use nix::sched::CloneFlags;
use nix::sys::stat::fstat;

use crate::ns::{self, UserNs};
use crate::{Call, Error, Result};

/// An open network, IPC, pid or other namespace.
#[derive(Debug)]
pub struct OwnedNs {
    fd: OwnedFd,
    inode: u64,
}

impl OwnedNs {
    /// Opens a link in /proc/PID/ns, or a bind mount of one. EINVAL unless it is of this `kind`.
    pub fn open(path: &Path, kind: CloneFlags) -> Result<Self> {
        let action = format_args!("open the namespace {path:?}");
        let fd = ns::open_namespace(path).to(action)?;
        if ns::kind(fd.as_fd()).to(action)? != kind {
            return Err(Error::new(action, Errno::EINVAL));
        }
        Ok(Self { inode: fstat(&fd).to(action)?.st_ino, fd })
    }

    /// The number in `net:[4026531840]`.
    pub fn inode(&self) -> u64 {
        self.inode
    }

    /// `None` if the owner is neither the caller's user namespace nor below it.
    pub fn owner(&self) -> Result<Option<UserNs>> {
        UserNs::owning(self.fd.as_fd())
    }
}

impl AsFd for OwnedNs {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
