//! Holding up whoever opens a file, through fanotify.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::error::new_fd;
use crate::{Call, Result};

/// Every `open` of the file waits for this. Once it is dropped, none does.
#[derive(Debug)]
pub struct OpenWatch(File);

/// An `open` that goes on when this is dropped.
#[derive(Debug)]
pub struct Opening<'a> {
    /// The thread that has called it.
    pub thread: u32,
    file: OwnedFd,
    watch: &'a File,
}

impl OpenWatch {
    /// Watches the inode of `file`. Needs root.
    pub fn new(file: impl AsFd) -> Result<Self> {
        let action = "watch a file";
        let flags = libc::FAN_CLASS_CONTENT | libc::FAN_CLOEXEC | libc::FAN_REPORT_TID;
        // SAFETY: the call takes no pointer, and returns a new descriptor.
        let group = unsafe { new_fd(libc::fanotify_init(flags, (libc::O_RDONLY | libc::O_CLOEXEC) as u32).into()) };
        let group = group.to(action)?;
        let (group_fd, file_fd) = (group.as_raw_fd(), file.as_fd().as_raw_fd());
        // SAFETY: the path may be null.
        let marked = unsafe {
            libc::fanotify_mark(group_fd, libc::FAN_MARK_ADD, libc::FAN_OPEN_PERM, file_fd, std::ptr::null())
        };
        Errno::result(marked).to(action)?;
        Ok(Self(group.into()))
    }

    /// Waits for the next, or gives `None` once `end` can be read.
    pub fn wait(&self, end: impl AsFd) -> Result<Option<Opening<'_>>> {
        let action = "wait for a file to be opened";
        let mut both = [self.0.as_fd(), end.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        poll(&mut both, PollTimeout::NONE).to(action)?;
        if both[1].any() == Some(true) {
            return Ok(None);
        }
        let mut bytes = [0; size_of::<libc::fanotify_event_metadata>()];
        (&self.0).read_exact(&mut bytes).to(action)?;
        // SAFETY: the structure is all numbers.
        let event: libc::fanotify_event_metadata = unsafe { std::mem::transmute(bytes) };
        // SAFETY: the kernel has opened the file for us, or says -1.
        let file = unsafe { new_fd(event.fd.into()) }.to(action)?;
        Ok(Some(Opening { thread: event.pid.unsigned_abs(), file, watch: &self.0 }))
    }
}

impl AsFd for OpenWatch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Drop for Opening<'_> {
    fn drop(&mut self) {
        let response = [self.file.as_raw_fd().to_ne_bytes(), libc::FAN_ALLOW.to_ne_bytes()];
        // This fails only if the thread has been killed.
        let _ = self.watch.write(response.as_flattened());
    }
}
