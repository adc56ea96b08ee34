//! The top of a tree, and the identity of the inodes in it.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use isons_idmap::Printable;
use isons_sys::Call;
use isons_sys::inode::{self, FdLink, Stat};
use nix::dir::Type;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use nix::sys::statfs::{OVERLAYFS_SUPER_MAGIC, fstatfs};
use nix::sys::statvfs::fstatvfs;

use crate::walk::{self, Directory};
use crate::{Error, Result};

/// Tells an inode from every other in its tree, and from a later one with the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    /// 0 on the top's device, whose number may change at a reboot. btrfs subvolumes have others.
    pub(crate) device: u64,
    pub(crate) inode: u64,
    pub(crate) birth: u64,
}

pub(crate) struct Tree {
    pub(crate) top: Arc<Directory>,
    stat: Stat,
    file_system: u64,
    /// Not so on overlayfs, where the first change to a file makes a new copy of it.
    births_last: bool,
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
        let births_last = fstatfs(&fd).to(action)?.filesystem_type() != OVERLAYFS_SUPER_MAGIC;
        Ok(Self { top: Directory::top(fd, path), stat, file_system, births_last })
    }

    /// Whoever gets the tree must not get the journal, or the host.
    pub(crate) fn refuse_if_holding(&self, journals: &Path) -> Result<()> {
        let existing = journals.ancestors().find_map(|path| path.canonicalize().ok()).unwrap_or_else(|| "/".into());
        let is_top =
            |path: &Path| path.metadata().is_ok_and(|it| (it.dev(), it.ino()) == (self.stat.device, self.stat.inode));
        if existing.ancestors().any(is_top) {
            return Err(Error::HoldsSystem(self.top.path()));
        }
        Ok(())
    }

    pub(crate) fn key(&self, stat: &Stat) -> Key {
        Key {
            device: if stat.device == self.stat.device { 0 } else { stat.device },
            inode: stat.inode,
            birth: if self.births_last { stat.birth } else { 0 },
        }
    }

    /// The same for this tree under any path.
    pub(crate) fn journal_name(&self) -> String {
        let Key { inode, birth, .. } = self.key(&self.stat);
        format!("{:x}-{inode:x}-{birth:x}", self.file_system)
    }

    /// The top's uid and gid, now.
    pub(crate) fn owner(&self) -> Result<(u32, u32)> {
        let stat = inode::stat(&*self.top).to("read the tree's owner")?;
        Ok((stat.uid, stat.gid))
    }

    pub(crate) fn count(&self) -> Result<u64> {
        let count = AtomicU64::new(1);
        let visit = |_: &Directory, entries: &[nix::dir::Entry]| {
            count.fetch_add(entries.len() as u64, Ordering::Relaxed);
            let below = entries.iter().filter(|entry| matches!(entry.file_type(), Some(Type::Directory) | None));
            Ok(below.map(|entry| entry.file_name().to_owned()).collect())
        };
        // The shift itself reports what cannot be read.
        walk::walk(&self.top, &visit, &|_, _| {})?;
        Ok(count.into_inner())
    }
}
