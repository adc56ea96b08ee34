//! The FUSE protocol: a request in, a call on [`Files`], a reply out.

use std::ffi::OsStr;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use isons_sys::from_nix;
use isons_sys::inode::{FdLink, link_to};
use rustix::buffer::spare_capacity;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RawDir, SeekFrom, StatFs, XattrFlags};
use rustix::io::{Errno, Result};
use rustix::path::Arg;

use crate::MAX_TRANSFER;
use crate::background::BackgroundThread;
use crate::files::{Change, Files, fuse_type};
use crate::nodes::ROOT;

/// For how long the kernel may trust an answer.
const NEVER: &Duration = &Duration::ZERO;

pub(crate) struct Server {
    pub(crate) files: Files,
    pub(crate) background: Option<BackgroundThread>,
}

/// Gives a reply the result's value, or else its error.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $success:expr) => {
        match $result {
            Ok($value) => $success,
            Err(errno) => $reply.error(fuser::Errno::from_i32(Errno::raw_os_error(errno))),
        }
    };
}

impl Server {
    fn entry(&self, found: Result<FileAttr>, reply: ReplyEntry) {
        self.background.iter().for_each(BackgroundThread::note_lookup);
        answer!(reply, found, |attributes| reply.entry(NEVER, &attributes, Generation(0)));
    }

    fn remove(&self, parent: INodeNo, name: &OsStr, flags: AtFlags, reply: ReplyEmpty) {
        answer!(reply, self.files.node(parent).and_then(|parent| fs::unlinkat(parent, name, flags)), |()| reply.ok());
    }

    fn sync(&self, handle: FileHandle, reply: ReplyEmpty) {
        answer!(reply, self.files.opened(handle.0).and_then(fs::fsync), |()| reply.ok());
    }

    fn list(&self, handle: FileHandle, offset: u64, reply: &mut ReplyDirectory) -> Result<()> {
        let directory = self.files.opened(handle.0)?;
        fs::seek(&directory, SeekFrom::Start(offset))?;
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut entries = RawDir::new(&directory, &mut buffer);
        while let Some(entry) = entries.next().transpose()? {
            let kind = fuse_type(entry.file_type().as_raw_mode());
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if reply.add(INodeNo(entry.ino()), entry.next_entry_cookie(), kind, name) {
                break;
            }
        }
        Ok(())
    }
}

/// With a `size` of 0 the caller asks only how long the value is.
fn sized(value: Result<Vec<u8>>, size: u32, reply: ReplyXattr) {
    let fits = |value: Vec<u8>| if size == 0 || value.len() <= size as usize { Ok(value) } else { Err(Errno::RANGE) };
    answer!(reply, value.and_then(fits), |value| match size {
        0 => reply.size(value.len() as u32),
        _ => reply.data(&value),
    });
}

pub(crate) fn tell_sizes(sizes: Result<StatFs>, reply: ReplyStatfs) {
    answer!(reply, sizes, |it| {
        let [block, name, fragment] = [it.f_bsize, it.f_namelen, it.f_frsize].map(|size| size as u32);
        reply.statfs(it.f_blocks, it.f_bfree, it.f_bavail, it.f_files, it.f_ffree, block, name, fragment)
    });
}

fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags as u32)
}

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let unsupported = || io::Error::from(Errno::NOTSUP);
        config.set_max_write(MAX_TRANSFER).map_err(|_| unsupported())?;
        config.add_capabilities(InitFlags::FUSE_DONT_MASK).map_err(|_| unsupported())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(self.files.look_up(parent, name), reply);
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.files.forget(node, lookups);
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.files.attributes(node), |attributes| reply.attr(NEVER, &attributes));
    }

    fn setattr(
        &self,
        _: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let change = Change { mode, uid, gid, size, times: [accessed, modified] };
        answer!(reply, self.files.change(node, change), |attributes| reply.attr(NEVER, &attributes));
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        let target = self.files.node(node).and_then(|link| fs::readlinkat(link, "", Vec::new()));
        answer!(reply, target, |target| reply.data(target.as_bytes()));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let kind = FileType::from_raw_mode(mode);
        let made = self.files.make((parent, name), umask, |directory| {
            fs::mknodat(directory, name, kind, Mode::from_raw_mode(mode), device.into())
        });
        self.entry(made, reply);
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, _: Owner, reply: ReplyEntry) {
        let mode = Mode::from_raw_mode(mode);
        self.entry(self.files.make((parent, name), umask, |directory| fs::mkdirat(directory, name, mode)), reply);
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        self.entry(self.files.make((parent, name), 0, |directory| fs::symlinkat(target, directory, name)), reply);
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let made = self.files.make((parent, name), 0, |directory| {
            fs::linkat(self.files.node(node)?, "", directory, name, AtFlags::EMPTY_PATH)
        });
        self.entry(made, reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, AtFlags::empty(), reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, AtFlags::REMOVEDIR, reply);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let flags = fs::RenameFlags::from_bits_retain(flags.bits());
        let rename = |parent| fs::renameat_with(parent, name, self.files.node(new_parent)?, new_name, flags);
        answer!(reply, self.files.node(parent).and_then(rename), |()| reply.ok());
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let created = self.files.create((parent, name), open_flags(flags), Mode::from_raw_mode(mode), umask);
        answer!(reply, created, |(attributes, handle)| {
            reply.created(NEVER, &attributes, Generation(0), FileHandle(handle), FopenFlags::FOPEN_DIRECT_IO)
        });
    }

    fn open(&self, _: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = self.files.open(node, open_flags(flags.0));
        answer!(reply, opened, |handle| reply.opened(FileHandle(handle), FopenFlags::FOPEN_DIRECT_IO));
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes = Vec::with_capacity(size as usize);
        let read = self.files.opened(handle.0).and_then(|it| rustix::io::pread(it, spare_capacity(&mut bytes), offset));
        answer!(reply, read, |_| reply.data(&bytes));
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let written = self.files.opened(handle.0).and_then(|file| rustix::io::pwrite(file, bytes, offset));
        answer!(reply, written, |count| reply.written(count as u32));
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(handle, reply);
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.files.close(handle.0);
        reply.ok();
    }

    fn opendir(&self, _: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let opened = self.files.open(node, OFlags::RDONLY);
        answer!(reply, opened, |handle| reply.opened(FileHandle(handle), FopenFlags::empty()));
    }

    fn readdir(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        answer!(reply, self.list(handle, offset, &mut reply), |()| reply.ok());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(handle, reply);
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.files.close(handle.0);
        reply.ok();
    }

    fn statfs(&self, request: &Request, node: INodeNo, reply: ReplyStatfs) {
        let sizes = self.files.node(node).and_then(fs::fstatfs);
        match &self.background {
            Some(background) if node.0 == ROOT => background.answer_statfs(request.pid(), sizes, reply),
            _ => tell_sizes(sizes, reply),
        }
    }

    fn getxattr(&self, _: &Request, node: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let get = |file: Arc<OwnedFd>| {
            let value = FdLink::new(file.as_fd()).xattr(&name.as_cow_c_str()?).map_err(from_nix)?;
            Ok(self.files.ids.attribute_to_plain(name, &value)?.into_owned())
        };
        sized(self.files.node(node).and_then(get), size, reply);
    }

    fn listxattr(&self, _: &Request, node: INodeNo, size: u32, reply: ReplyXattr) {
        let list = |file: Arc<OwnedFd>| FdLink::new(file.as_fd()).xattr_names().map_err(from_nix);
        sized(self.files.node(node).and_then(list), size, reply);
    }

    fn setxattr(&self, _: &Request, node: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        let flags = XattrFlags::from_bits_retain(flags as u32);
        let set = self.files.node(node).and_then(|file| {
            fs::setxattr(link_to(&file), name, &self.files.ids.attribute_to_host(name, value)?, flags)
        });
        answer!(reply, set, |()| reply.ok());
    }

    fn removexattr(&self, _: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.files.node(node).and_then(|file| fs::removexattr(link_to(&file), name)), |()| reply.ok());
    }
}
