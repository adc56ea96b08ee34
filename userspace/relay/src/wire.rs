//! The messages of FUSE 7.40, as the kernel's `linux/fuse.h` lays them out. A request is read only as far as it is used.

use std::ffi::CStr;

use rustix::io::{Errno, Result};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(crate) const VERSION: (u32, u32) = (7, 40);

/// The most bytes in one read or write.
pub(crate) const MAX_TRANSFER: usize = 1 << 20;

pub(crate) mod opcode {
    pub(crate) const LOOKUP: u32 = 1;
    pub(crate) const FORGET: u32 = 2;
    pub(crate) const GETATTR: u32 = 3;
    pub(crate) const SETATTR: u32 = 4;
    pub(crate) const READLINK: u32 = 5;
    pub(crate) const SYMLINK: u32 = 6;
    pub(crate) const MKNOD: u32 = 8;
    pub(crate) const MKDIR: u32 = 9;
    pub(crate) const UNLINK: u32 = 10;
    pub(crate) const RMDIR: u32 = 11;
    pub(crate) const RENAME: u32 = 12;
    pub(crate) const LINK: u32 = 13;
    pub(crate) const OPEN: u32 = 14;
    pub(crate) const READ: u32 = 15;
    pub(crate) const WRITE: u32 = 16;
    pub(crate) const STATFS: u32 = 17;
    pub(crate) const RELEASE: u32 = 18;
    pub(crate) const FSYNC: u32 = 20;
    pub(crate) const SETXATTR: u32 = 21;
    pub(crate) const GETXATTR: u32 = 22;
    pub(crate) const LISTXATTR: u32 = 23;
    pub(crate) const REMOVEXATTR: u32 = 24;
    pub(crate) const FLUSH: u32 = 25;
    pub(crate) const INIT: u32 = 26;
    pub(crate) const OPENDIR: u32 = 27;
    pub(crate) const READDIR: u32 = 28;
    pub(crate) const RELEASEDIR: u32 = 29;
    pub(crate) const FSYNCDIR: u32 = 30;
    pub(crate) const GETLK: u32 = 31;
    pub(crate) const SETLK: u32 = 32;
    pub(crate) const SETLKW: u32 = 33;
    pub(crate) const ACCESS: u32 = 34;
    pub(crate) const CREATE: u32 = 35;
    pub(crate) const INTERRUPT: u32 = 36;
    pub(crate) const BATCH_FORGET: u32 = 42;
    pub(crate) const FALLOCATE: u32 = 43;
    pub(crate) const READDIRPLUS: u32 = 44;
    pub(crate) const RENAME2: u32 = 45;
    pub(crate) const LSEEK: u32 = 46;
}

/// The flags of `INIT`.
pub(crate) mod feature {
    pub(crate) const POSIX_LOCKS: u64 = 1 << 1;
    pub(crate) const ATOMIC_O_TRUNC: u64 = 1 << 3;
    pub(crate) const BIG_WRITES: u64 = 1 << 5;
    pub(crate) const DONT_MASK: u64 = 1 << 6;
    pub(crate) const FLOCK_LOCKS: u64 = 1 << 10;
    pub(crate) const DO_READDIRPLUS: u64 = 1 << 13;
    pub(crate) const PARALLEL_DIROPS: u64 = 1 << 18;
    pub(crate) const POSIX_ACL: u64 = 1 << 20;
    pub(crate) const MAX_PAGES: u64 = 1 << 22;
    pub(crate) const HANDLE_KILLPRIV_V2: u64 = 1 << 28;
    pub(crate) const INIT_EXT: u64 = 1 << 30;
    pub(crate) const PASSTHROUGH: u64 = 1 << 37;
    pub(crate) const NO_EXPORT_SUPPORT: u64 = 1 << 38;
}

/// Which fields of a [`SetattrIn`] count.
pub(crate) mod valid {
    pub(crate) const MODE: u32 = 1 << 0;
    pub(crate) const UID: u32 = 1 << 1;
    pub(crate) const GID: u32 = 1 << 2;
    pub(crate) const SIZE: u32 = 1 << 3;
    pub(crate) const ATIME: u32 = 1 << 4;
    pub(crate) const MTIME: u32 = 1 << 5;
    pub(crate) const HANDLE: u32 = 1 << 6;
    pub(crate) const ATIME_NOW: u32 = 1 << 7;
    pub(crate) const MTIME_NOW: u32 = 1 << 8;
}

pub(crate) const OPEN_DIRECT_IO: u32 = 1 << 0;
pub(crate) const OPEN_PASSTHROUGH: u32 = 1 << 7;
pub(crate) const FSYNC_DATA_ONLY: u32 = 1;
pub(crate) const LOCK_IS_FLOCK: u32 = 1;

macro_rules! messages {
    ($($name:ident { $($field:ident: $kind:ty),* })*) => {$(
        #[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes)]
        #[repr(C)]
        pub(crate) struct $name { $(pub(crate) $field: $kind),* }
    )*};
}

messages! {
    InHeader { length: u32, opcode: u32, unique: u64, node: u64, uid: u32, gid: u32, thread: u32, _extensions: u32 }
    InitIn { major: u32, _minor: u32, readahead: u32, flags: u32 }
    ForgetOne { node: u64, lookups: u64 }
    SetattrIn {
        valid: u32, _padding: u32, handle: u64, size: u64, _owner: u64, seconds: [i64; 3], nanoseconds: [u32; 3],
        mode: u32, _unused: u32, uid: u32, gid: u32, _spare: u32
    }
    MknodIn { mode: u32, device: u32, umask: u32, _padding: u32 }
    MkdirIn { mode: u32, umask: u32 }
    Rename2In { parent: u64, flags: u32, _padding: u32 }
    CreateIn { flags: u32, mode: u32, umask: u32, _open_flags: u32 }
    TransferIn { handle: u64, offset: u64, size: u32, _own_flags: u32, _owner: u64, flags: u32, _padding: u32 }
    FsyncIn { handle: u64, flags: u32, _padding: u32 }
    FlushIn { handle: u64, _padding: u64, owner: u64 }
    SetxattrIn { size: u32, flags: u32 }
    Size { size: u32, _padding: u32 }
    Lock { start: u64, end: u64, kind: i32, pid: u32 }
    LockIn { handle: u64, owner: u64, lock: Lock, flags: u32, _padding: u32 }
    FallocateIn { handle: u64, offset: u64, length: u64, mode: u32, _padding: u32 }
    LseekIn { handle: u64, offset: u64, whence: i32, _padding: u32 }

    OutHeader { length: u32, error: i32, unique: u64 }
    InitOut {
        major: u32, minor: u32, readahead: u32, flags: u32, background: u16, congestion: u16, max_write: u32,
        time_step: u32, max_pages: u16, _alignment: u16, more_flags: u32, stack_depth: u32, _unused: [u32; 6]
    }
    Attributes {
        inode: u64, size: u64, blocks: u64, seconds: [i64; 3], nanoseconds: [u32; 3], mode: u32, links: u32, uid: u32,
        gid: u32, device: u32, block_size: u32, _flags: u32
    }
    EntryOut { node: u64, _generation: u64, _seconds: [u64; 2], valid_nanoseconds: [u32; 2], attributes: Attributes }
    AttrOut { _validity: [u64; 2], attributes: Attributes }
    OpenOut { handle: u64, flags: u32, backing: u32 }
    StatfsOut { counts: [u64; 5], block_size: u32, name_length: u32, fragment_size: u32, _spare: [u32; 7] }
    Dirent { inode: u64, next: u64, name_length: u32, kind: u32 }
}

/// What follows a request's header.
pub(crate) struct Arguments<'a>(pub(crate) &'a [u8]);

impl<'a> Arguments<'a> {
    pub(crate) fn take<T: FromBytes>(&mut self) -> Result<T> {
        let (value, rest) = T::read_from_prefix(self.0).map_err(|_| Errno::PROTO)?;
        self.0 = rest;
        Ok(value)
    }

    pub(crate) fn text(&mut self) -> Result<&'a CStr> {
        let text = CStr::from_bytes_until_nul(self.0).map_err(|_| Errno::PROTO)?;
        self.0 = &self.0[text.count_bytes() + 1..];
        Ok(text)
    }

    /// A name in a directory. The kernel sends no other, and no other may reach the volume.
    pub(crate) fn name(&mut self) -> Result<&'a CStr> {
        Some(self.text()?).filter(|name| is_entry(name)).ok_or(Errno::INVAL)
    }
}

/// Whether `name` leads to a directory's own entry.
pub(crate) fn is_entry(name: &CStr) -> bool {
    !matches!(name.to_bytes(), b"" | b"." | b"..") && !name.to_bytes().contains(&b'/')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_have_the_kernels_sizes() {
        let requests = [size_of::<InHeader>(), size_of::<SetattrIn>(), size_of::<TransferIn>(), size_of::<LockIn>()];
        assert_eq!(requests, [40, 88, 40, 48]);
        let answers = [size_of::<InitOut>(), size_of::<EntryOut>(), size_of::<AttrOut>(), size_of::<StatfsOut>()];
        assert_eq!(answers, [64, 128, 104, 80]);
    }

    #[test]
    fn no_name_leads_out_of_its_directory() {
        assert_eq!(Arguments(b"...\0").name(), Ok(c"..."));
        for name in [&b"..\0"[..], b"a/b\0", b"\0", b"unended"] {
            assert!(Arguments(name).name().is_err());
        }
    }
}
