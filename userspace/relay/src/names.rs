//! Finding, making and removing the names in a directory.

use std::ffi::CStr;
use std::os::fd::OwnedFd;

use isons_sys::inode::link_to;
use rustix::fs::{self, AtFlags, CWD, FileType, Mode, RenameFlags, Statx, StatxFlags};
use rustix::io::{Errno, Result};

use crate::lock;
use crate::nodes::{Identity, Place};
use crate::volume::{Call, last_status, open_entry};
use crate::wire::{EntryOut, MkdirIn, MknodIn};

/// With a descriptor, if its node is to hold one.
type Found = (Statx, Option<OwnedFd>);

impl Call<'_> {
    pub(crate) fn place(&self, name: &CStr) -> Place {
        (self.header.node, name.into())
    }

    pub(crate) fn directory(&self) -> Result<std::sync::Arc<OwnedFd>> {
        self.volume.directory(self.header.node)
    }

    /// Whether the kernel has seen to it that the caller may search the directory, or anybody may.
    pub(crate) fn may_search(&self) -> Result<bool> {
        Ok(self.volume.profile.follows_modes || self.volume.nodes().get(self.header.node)?.mode & 0o111 == 0o111)
    }

    pub(crate) fn look_up(&self, name: &CStr) -> Result<EntryOut> {
        let found = match self.may_search()? {
            true => self.casually(|| self.find(name)),
            false => self.enter().and_then(|_| self.find(name)),
        };
        let found = found.and_then(|found| self.guard_fifo_or_socket(name, &found.0).map(|()| found));
        let bears_mount = || self.volume.nodes().at(&self.place(name)).is_some_and(|node| node.bears_mount);
        match found {
            Ok(found) => Ok(self.remember(name, found)),
            // On any other error the kernel would drop the name for all callers, and uncover what its mounts hide.
            Err(errno) if errno != Errno::NOENT && bears_mount() => Err(Errno::NOMEM),
            Err(errno) => Err(errno),
        }
    }

    fn find(&self, name: &CStr) -> Result<Found> {
        let directory = self.directory()?;
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
        let status = fs::statx(&directory, name, flags, StatxFlags::BASIC_STATS)?;
        if !Identity::of(&status).kind().is_dir() && !self.is_staging {
            return Ok((status, None));
        }
        let file = open_entry(&directory, name)?;
        Ok((last_status(&file)?, Some(file)))
    }

    /// The kernel may trust neither the name nor the attributes beyond this call.
    pub(crate) fn remember(&self, name: &CStr, (status, file): Found) -> EntryOut {
        let mut nodes = self.volume.nodes();
        let (number, node) = nodes.remember(self.place(name), Identity::of(&status));
        node.mode = status.stx_mode;
        node.bears_mount |= self.is_staging;
        // A server may give a new directory the number of one that it has removed.
        let replaced = file.and_then(|file| node.held.replace(file.into()));
        drop(nodes);
        drop(replaced);
        EntryOut { node: number, attributes: self.volume.attributes(&status), ..EntryOut::default() }
    }

    fn make(&self, name: &CStr, make: impl FnOnce(&OwnedFd) -> Result<()>) -> Result<EntryOut> {
        self.enter()?;
        make(&*self.directory()?)?;
        let found = self.find(name)?;
        let identity = Identity::of(&found.0);
        if identity.kind() == FileType::Fifo {
            lock(&self.volume.fifos).insert(identity);
        }
        Ok(self.remember(name, found))
    }

    pub(crate) fn make_node(&self, MknodIn { mode, device, umask, .. }: MknodIn, name: &CStr) -> Result<EntryOut> {
        set_umask(umask);
        let kind = FileType::from_raw_mode(mode);
        self.make(name, |directory| fs::mknodat(directory, name, kind, Mode::from_raw_mode(mode), device.into()))
    }

    pub(crate) fn make_directory(&self, MkdirIn { mode, umask }: MkdirIn, name: &CStr) -> Result<EntryOut> {
        set_umask(umask);
        self.make(name, |directory| fs::mkdirat(directory, name, Mode::from_raw_mode(mode)))
    }

    pub(crate) fn make_symlink(&self, name: &CStr, target: &CStr) -> Result<EntryOut> {
        self.make(name, |directory| fs::symlinkat(target, directory, name))
    }

    pub(crate) fn link(&self, node: u64, name: &CStr) -> Result<EntryOut> {
        self.make(name, |directory| {
            let file = self.volume.file(node)?;
            fs::linkat(CWD, link_to(&file), directory, name, AtFlags::SYMLINK_FOLLOW)
        })
    }

    pub(crate) fn remove(&self, name: &CStr, flags: AtFlags) -> Result<()> {
        self.enter()?;
        self.volume.pending.await_releases();
        fs::unlinkat(self.directory()?, name, flags)?;
        if let Some(identity) = self.volume.nodes().vacate(&self.place(name)) {
            lock(&self.volume.fifos).remove(&identity);
        }
        Ok(())
    }

    pub(crate) fn rename(&self, name: &CStr, new_parent: u64, new_name: &CStr, flags: u32) -> Result<()> {
        self.enter()?;
        self.volume.pending.await_releases();
        let flags = RenameFlags::from_bits_retain(flags);
        fs::renameat_with(self.directory()?, name, self.volume.directory(new_parent)?, new_name, flags)?;
        let is_exchange = flags.contains(RenameFlags::EXCHANGE);
        self.volume.nodes().rename(self.place(name), (new_parent, new_name.into()), is_exchange);
        Ok(())
    }
}

/// Each worker has its own. The volume's file system applies it, unless the directory has a default ACL.
pub(crate) fn set_umask(umask: u32) {
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(umask));
}
