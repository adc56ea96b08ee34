//! Who can get at a directory.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use nix::sys::statvfs::{FsFlags, fstatvfs};

use crate::inode::{self, FdLink, Stat};
use crate::mount_table::Position;
use crate::{Call, Result};

/// The directories above `directory`, from its parent to the root.
pub fn ancestors(directory: impl AsFd) -> Result<Vec<(OwnedFd, Stat)>> {
    const ACTION: &str = "look at the directories above it";
    let place = |fd: BorrowedFd<'_>, stat: &Stat| Position::of(fd).map(|position| (position.mount, stat.inode));
    let mut last = place(directory.as_fd(), &inode::stat(&directory).to(ACTION)?)?;
    let mut found: Vec<(OwnedFd, Stat)> = Vec::new();
    loop {
        let below = found.last().map_or(directory.as_fd(), |(fd, _)| fd.as_fd());
        let parent = openat(below, "..", OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty()).to(ACTION)?;
        let stat = inode::stat(&parent).to(ACTION)?;
        let next = place(parent.as_fd(), &stat)?;
        if next == last {
            return Ok(found);
        }
        last = next;
        found.push((parent, stat));
    }
}

/// Whether an ordinary user could gain the rights of a set-id file in `directory`. Its own mode is not counted.
pub fn exposes_set_id_files(directory: impl AsFd) -> Result<bool> {
    if fstatvfs(&directory).to("look at its mount")?.flags().contains(FsFlags::ST_NOSUID) {
        return Ok(false);
    }
    Ok(!ancestors(directory)?.iter().any(|(fd, stat)| admits_only_root(fd.as_fd(), stat)))
}

fn admits_only_root(directory: BorrowedFd<'_>, stat: &Stat) -> bool {
    // With an ACL, the group's bits are the mask for every user and group that it names.
    let group_is_roots = || stat.gid == 0 && FdLink::new(directory).xattr(c"system.posix_acl_access").is_err();
    stat.uid == 0 && stat.mode & libc::S_IXOTH == 0 && (stat.mode & libc::S_IXGRP == 0 || group_is_roots())
}
