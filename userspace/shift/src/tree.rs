//! The top of a tree, and the identity of the inodes in it.

use std::fs;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use isons_idmap::{Kind, Printable};
use isons_sys::inode::{self, FdLink, Stat};
use isons_sys::{Call, exposure};
use nix::fcntl::{OFlag, open, openat};
use nix::libc::{S_IXGRP, S_IXOTH};
use nix::sys::stat::Mode;
use nix::sys::statfs::{OVERLAYFS_SUPER_MAGIC, XFS_SUPER_MAGIC, fstatfs};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::syncfs;

use crate::translation::Translation;
use crate::walk::Directory;
use crate::{Error, Result};

/// Tells an inode from every other in its tree, and from a later one with the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    /// 0 on the top's device. btrfs subvolumes have others.
    pub(crate) device: u64,
    pub(crate) inode: u64,
    pub(crate) birth: u64,
}

pub(crate) struct Tree {
    pub(crate) top: Arc<Directory>,
    stat: Stat,
    file_system: u64,
    /// Stands for the file system in the names of journals.
    lasting_id: u64,
    is_overlay: bool,
}

impl Tree {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        // A trailing slash would make the kernel follow a symlink.
        let path = path.components().as_path();
        let action = format_args!("open the directory {}", Printable::path(path));
        let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        let fd: OwnedFd = match open(path, flags, Mode::empty()) {
            Err(_) if path.is_symlink() => return Err(Error::Symlink(path.into())),
            opened => opened.to(action)?,
        };
        let stat = inode::stat(&fd).to(action)?;
        FdLink::new(fd.as_fd()).xattr_names().to("read attributes through /proc")?;
        let file_system = Some(fstatvfs(&fd).to(action)?.filesystem_id()).filter(|&id| id != 0).unwrap_or(stat.device);
        let kind = fstatfs(&fd).to(action)?.filesystem_type();
        let is_overlay = kind == OVERLAYFS_SUPER_MAGIC;
        // XFS gives its device number as its id, and that may change at a reboot. The top's birth then has to do.
        let lasting_id = if kind == XFS_SUPER_MAGIC && stat.birth != 0 { 0 } else { file_system };
        Ok(Self { top: Directory::top(fd, path), stat, file_system, lasting_id, is_overlay })
    }

    /// The directories above the top that lie on its file system.
    pub(crate) fn ancestors(&self) -> Result<Vec<(PathBuf, Stat)>> {
        let named = |(fd, stat): (OwnedFd, Stat)| (fs::read_link(inode::link_to(fd.as_fd())).unwrap_or_default(), stat);
        let above = exposure::ancestors(&*self.top)?.into_iter();
        Ok(above.take_while(|(_, stat)| stat.device == self.stat.device).map(named).collect())
    }

    /// Whether an ordinary user could gain the rights of a set-id file in the tree, once that is shifted.
    pub(crate) fn is_exposed(&self, translation: &Translation) -> Result<bool> {
        let owner = translation.apply(Kind::Uid, self.stat.uid).unwrap_or(self.stat.uid);
        let is_closed = owner == 0 && self.stat.mode & (S_IXGRP | S_IXOTH) == 0;
        Ok(!is_closed && exposure::exposes_set_id_files(&*self.top)?)
    }

    /// Whether the first change to a file makes a new copy of it, which splits a hard link and has a new birth.
    pub(crate) fn copies_on_change(&self) -> bool {
        self.is_overlay
    }

    pub(crate) fn key(&self, stat: &Stat) -> Key {
        Key {
            device: if stat.device == self.stat.device { 0 } else { stat.device },
            inode: stat.inode,
            birth: if self.copies_on_change() { 0 } else { stat.birth },
        }
    }

    /// The key for the journal. A subvolume's device number changes at a reboot, while its file system id does not.
    pub(crate) fn lasting_key(&self, stat: &Stat, file: impl AsFd) -> Key {
        let key = self.key(stat);
        let is_in_subvolume = key.device != 0 && !self.is_overlay;
        let id = is_in_subvolume.then(|| fstatvfs(file).ok()).flatten().map(|it| it.filesystem_id());
        Key { device: id.unwrap_or(key.device), ..key }
    }

    /// The same for this tree under any path.
    pub(crate) fn journal_name(&self) -> String {
        self.journal_name_of(&self.stat)
    }

    /// The name that a directory on the tree's file system has for a journal of its own.
    pub(crate) fn journal_name_of(&self, directory: &Stat) -> String {
        journal_name(self.lasting_id, self.key(directory))
    }

    /// The name that a journal of version 1 has.
    pub(crate) fn first_journal_name(&self) -> String {
        journal_name(self.file_system, self.key(&self.stat))
    }

    /// The top's uid and gid, now.
    pub(crate) fn owner(&self) -> Result<(u32, u32)> {
        let stat = inode::stat(&*self.top).to("read the tree's owner")?;
        Ok((stat.uid, stat.gid))
    }

    /// Returns once the changes are on disk.
    pub(crate) fn flush(&self) -> Result<()> {
        let top = openat(&*self.top, ".", OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty());
        Ok(top.and_then(syncfs).to("write the changes to disk")?)
    }
}

fn journal_name(file_system: u64, Key { inode, birth, .. }: Key) -> String {
    format!("{file_system:x}-{inode:x}-{birth:x}")
}
