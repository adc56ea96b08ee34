//! What a file has beside its contents.

use std::ffi::CStr;
use std::os::fd::{AsFd, OwnedFd};

use isons_sys::from_nix;
use isons_sys::inode::{FdLink, link_to};
use rustix::fs::{self, Access, AtFlags, CWD, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::{Errno, Result};

use crate::callers::{capability, with_capabilities};
use crate::volume::{Call, status};
use crate::wire::{AttrOut, SetattrIn, StatfsOut, valid};

const FILE_CAPABILITIES: &CStr = c"security.capability";

/// Anybody may read these, and the kernel does so all the time.
const PUBLIC: [&CStr; 3] = [FILE_CAPABILITIES, c"system.posix_acl_access", c"system.posix_acl_default"];

impl Call<'_> {
    fn file(&self) -> Result<std::sync::Arc<OwnedFd>> {
        self.volume.file(self.header.node)
    }

    pub(crate) fn get_attributes(&self) -> Result<AttrOut> {
        self.casually(|| match self.describe(&*self.file()?) {
            // The file that is open is gone from its server, but the name may have another with its number.
            Err(Errno::STALE) => self.describe(&*self.volume.by_name(self.header.node)?),
            described => described,
        })
    }

    fn describe(&self, file: &OwnedFd) -> Result<AttrOut> {
        let status = status(file)?;
        self.volume.nodes().get(self.header.node)?.mode = status.stx_mode;
        Ok(AttrOut { attributes: self.volume.attributes(&status), ..AttrOut::default() })
    }

    /// The volume's file system clears set-id bits on the way, as it sees fit for the caller.
    pub(crate) fn set_attributes(&self, change: SetattrIn) -> Result<AttrOut> {
        let has = |fields| change.valid & fields != 0;
        let opened = has(valid::HANDLE).then(|| self.volume.enter(change.handle)).transpose()?;
        self.enter()?;
        let file = opened.as_ref().map_or_else(|| self.file(), |opened| Ok(opened.file.clone()))?;
        if has(valid::UID | valid::GID) {
            let uid = has(valid::UID).then(|| Uid::from_raw(change.uid));
            let gid = has(valid::GID).then(|| Gid::from_raw(change.gid));
            fs::chownat(&file, c"", uid, gid, AtFlags::EMPTY_PATH)?;
        }
        if has(valid::MODE) {
            fs::chmod(link_to(&file), Mode::from_raw_mode(change.mode))?;
        }
        if has(valid::SIZE) {
            match opened {
                Some(_) => fs::ftruncate(&file, change.size),
                None => nix::unistd::truncate(link_to(&file).as_str(), change.size.cast_signed()).map_err(from_nix),
            }?;
        } else if has(valid::ATIME | valid::MTIME) {
            let time = |index: usize, given, now| match (has(given), has(now)) {
                (false, _) => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
                (true, true) => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW },
                (true, false) => Timespec { tv_sec: change.seconds[index], tv_nsec: change.nanoseconds[index].into() },
            };
            let last_access = time(0, valid::ATIME, valid::ATIME_NOW);
            let last_modification = time(1, valid::MTIME, valid::MTIME_NOW);
            fs::utimensat(CWD, link_to(&file), &Timestamps { last_access, last_modification }, AtFlags::empty())?;
        }
        self.describe(&file)
    }

    pub(crate) fn check_access(&self, mask: u32) -> Result<()> {
        self.enter()?;
        fs::accessat(CWD, link_to(&self.file()?), Access::from_bits_retain(mask as _), AtFlags::EACCESS)
    }

    pub(crate) fn read_link(&self) -> Result<Vec<u8>> {
        self.casually(|| Ok(fs::readlinkat(self.file()?, c"", Vec::new())?.into_bytes()))
    }

    pub(crate) fn sizes(&self) -> Result<StatfsOut> {
        let sizes = self.casually(|| fs::fstatfs(self.file()?))?;
        Ok(StatfsOut {
            counts: [sizes.f_blocks, sizes.f_bfree, sizes.f_bavail, sizes.f_files, sizes.f_ffree],
            block_size: sizes.f_bsize as u32,
            name_length: sizes.f_namelen as u32,
            fragment_size: sizes.f_frsize as u32,
            ..StatfsOut::default()
        })
    }

    pub(crate) fn get_xattr(&self, name: &CStr) -> Result<Vec<u8>> {
        let get = || FdLink::new(self.file()?.as_fd()).xattr(name).map_err(from_nix);
        if !PUBLIC.contains(&name) {
            return self.enter().and_then(|_| get());
        }
        // The kernel would fail each check of permissions.
        self.casually(get).map_err(|errno| if errno == Errno::OPNOTSUPP { Errno::NODATA } else { errno })
    }

    pub(crate) fn list_xattrs(&self) -> Result<Vec<u8>> {
        self.casually(|| FdLink::new(self.file()?.as_fd()).xattr_names().map_err(from_nix))
    }

    pub(crate) fn set_xattr(&self, name: &CStr, value: &[u8], flags: u32) -> Result<()> {
        self.enter()?;
        fs::setxattr(link_to(&self.file()?), name, value, XattrFlags::from_bits_retain(flags))
    }

    pub(crate) fn remove_xattr(&self, name: &CStr) -> Result<()> {
        let caller = self.enter()?;
        // The kernel asks this for whoever writes to the file, and has itself refused any other who lacks the right.
        let is_due = name == FILE_CAPABILITIES && self.volume.profile.follows_modes;
        let capabilities = caller.capabilities | if is_due { capability::SETFCAP } else { 0 };
        with_capabilities(&caller, capabilities, || fs::removexattr(link_to(&self.file()?), name))
    }
}
