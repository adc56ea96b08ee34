//! The calls on an open file's data. Each runs as the file's opener.

use isons_sys::from_nix;
use nix::libc;
use rustix::fs::{self, FallocateFlags, OFlags, SeekFrom};
use rustix::io::{self, Errno, Result};

use crate::lock;
use crate::volume::Volume;
use crate::wire::{FSYNC_DATA_ONLY, FallocateIn, FlushIn, FsyncIn, LseekIn, TransferIn};

/// What `fcntl` can change after the opening.
const CHANGEABLE: OFlags = OFlags::APPEND.union(OFlags::DIRECT).union(OFlags::NOATIME);

impl Volume {
    fn transfer(&self, wanted: &TransferIn, job: impl FnOnce(&std::os::fd::OwnedFd) -> Result<usize>) -> Result<usize> {
        let opened = self.enter(wanted.handle)?;
        let changeable = OFlags::from_bits_retain(wanted.flags) & CHANGEABLE;
        let mut flags = lock(&opened.flags);
        if *flags & CHANGEABLE != changeable {
            fs::fcntl_setfl(&opened.file, changeable)?;
            *flags = flags.difference(CHANGEABLE) | changeable;
        }
        drop(flags);
        job(&opened.file)
    }

    pub(crate) fn read(&self, wanted: &TransferIn, buffer: &mut [u8]) -> Result<usize> {
        let buffer = buffer.get_mut(..wanted.size as usize).ok_or(Errno::INVAL)?;
        self.transfer(wanted, |file| io::pread(file, buffer, wanted.offset))
    }

    /// With `O_APPEND` the offset is ignored, and the bytes go to where the file really ends.
    pub(crate) fn write(&self, wanted: &TransferIn, bytes: &[u8]) -> Result<usize> {
        self.transfer(wanted, |file| io::pwrite(file, bytes, wanted.offset))
    }

    /// For each `close`. NFS then writes the file out, and reports what its server has refused.
    pub(crate) fn flush(&self, FlushIn { handle, owner, .. }: FlushIn) -> Result<()> {
        let opened = self.enter(handle)?;
        let flushed = io::fcntl_dupfd_cloexec(&opened.file, 0).and_then(|it| nix::unistd::close(it).map_err(from_nix));
        self.locks.drop_owner(&opened, owner);
        flushed
    }

    pub(crate) fn sync(&self, FsyncIn { handle, flags, .. }: FsyncIn) -> Result<()> {
        let opened = self.enter(handle)?;
        if flags & FSYNC_DATA_ONLY == 0 { fs::fsync(&opened.file) } else { fs::fdatasync(&opened.file) }
    }

    pub(crate) fn allocate(&self, FallocateIn { handle, offset, length, mode, .. }: FallocateIn) -> Result<()> {
        fs::fallocate(&self.enter(handle)?.file, FallocateFlags::from_bits_retain(mode), offset, length)
    }

    pub(crate) fn seek(&self, LseekIn { handle, offset, whence, .. }: LseekIn) -> Result<u64> {
        let target = if whence == libc::SEEK_HOLE { SeekFrom::Hole(offset) } else { SeekFrom::Data(offset) };
        fs::seek(&self.enter(handle)?.file, target)
    }
}
