//! Working on the container's tree.
//!
//! The container may change it at any moment. So each call takes a descriptor and at most one name, and follows no link.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use fuser::{FileAttr, INodeNo, TimeOrNow};
use isons_idmap::Kind;
use isons_sys::inode::link_to;
use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags, Statx, StatxFlags, StatxTimestamp, Timespec, Timestamps};
use rustix::io::{Errno, Result};

use crate::ids::Ids;
use crate::nodes::Nodes;

/// The flags of `open` that the tree's file gets too.
const PASSED_ON: OFlags = OFlags::RWMODE.union(OFlags::APPEND).union(OFlags::SYNC).union(OFlags::NOATIME);

pub(crate) struct Files {
    pub(crate) ids: Ids,
    /// The top directory's.
    device: (u32, u32),
    nodes: Mutex<Nodes>,
    /// By the numbers of their descriptors.
    opened: Mutex<HashMap<u64, Arc<File>>>,
}

/// What `setattr` asks for.
pub(crate) struct Change {
    pub(crate) mode: Option<u32>,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
    pub(crate) size: Option<u64>,
    pub(crate) times: [Option<TimeOrNow>; 2],
}

impl Files {
    pub(crate) fn new(root: OwnedFd, ids: Ids) -> std::io::Result<Self> {
        let top = status(&root)?;
        let device = (top.stx_dev_major, top.stx_dev_minor);
        Ok(Self { ids, device, nodes: Nodes::new(root).into(), opened: Mutex::default() })
    }

    pub(crate) fn node(&self, node: INodeNo) -> Result<Arc<OwnedFd>> {
        lock(&self.nodes).get(node.0)
    }

    /// The attributes carry the node's number in place of the inode's.
    pub(crate) fn look_up(&self, parent: INodeNo, name: &OsStr) -> Result<FileAttr> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        self.remember(parent, name, fs::openat(self.node(parent)?, name, flags, Mode::empty())?)
    }

    fn remember(&self, parent: INodeNo, name: &OsStr, file: OwnedFd) -> Result<FileAttr> {
        let status = status(&file)?;
        let ino = INodeNo(lock(&self.nodes).remember(parent.0, name, file, &status));
        Ok(FileAttr { ino, ..self.plain(&status) })
    }

    pub(crate) fn forget(&self, node: INodeNo, lookups: u64) {
        if lock(&self.nodes).forget(node.0, lookups) {
            isons_sys::heap::trim();
        }
    }

    /// Fails where the stored owner cannot be known, since an archive would otherwise get a wrong one.
    pub(crate) fn attributes(&self, node: INodeNo) -> Result<FileAttr> {
        let status = status(&*self.node(node)?)?;
        match self.ids.is_lost(status.stx_uid) || self.ids.is_lost(status.stx_gid) {
            true => Err(Errno::OVERFLOW),
            false => Ok(self.plain(&status)),
        }
    }

    fn plain(&self, status: &Statx) -> FileAttr {
        // The view is one device, and an archiver takes equal inode numbers for hard links.
        let other_device = (status.stx_dev_major ^ self.device.0) << 8 ^ status.stx_dev_minor ^ self.device.1;
        FileAttr {
            ino: INodeNo(status.stx_ino ^ u64::from(other_device) << 44),
            size: status.stx_size,
            blocks: status.stx_blocks,
            atime: time(status.stx_atime),
            mtime: time(status.stx_mtime),
            ctime: time(status.stx_ctime),
            crtime: time(status.stx_btime),
            kind: fuse_type(status.stx_mode.into()),
            perm: status.stx_mode & 0o7777,
            nlink: status.stx_nlink,
            uid: self.ids.to_plain(Kind::Uid, status.stx_uid),
            gid: self.ids.to_plain(Kind::Gid, status.stx_gid),
            rdev: fs::makedev(status.stx_rdev_major, status.stx_rdev_minor) as u32,
            blksize: status.stx_blksize,
            flags: 0,
        }
    }

    pub(crate) fn change(&self, node: INodeNo, change: Change) -> Result<FileAttr> {
        let file = self.node(node)?;
        if change.uid.is_some() || change.gid.is_some() {
            let uid = change.uid.map(|uid| self.ids.to_host(Kind::Uid, uid)).transpose()?;
            let gid = change.gid.map(|gid| self.ids.to_host(Kind::Gid, gid)).transpose()?;
            fs::chownat(&file, "", uid.map(fs::Uid::from_raw), gid.map(fs::Gid::from_raw), AtFlags::EMPTY_PATH)?;
        }
        if let Some(mode) = change.mode {
            fs::chmod(link_to(&file), Mode::from_raw_mode(mode))?;
        }
        if let Some(size) = change.size {
            fs::ftruncate(reopen(&file, OFlags::WRONLY)?, size)?;
        }
        if change.times.iter().any(Option::is_some) {
            let [last_access, last_modification] = change.times.map(timespec);
            fs::utimensat(CWD, link_to(&file), &Timestamps { last_access, last_modification }, AtFlags::empty())?;
        }
        self.attributes(node)
    }

    /// Has `make` make `name` in the directory that it is given, under the caller's `umask`.
    pub(crate) fn make(
        &self,
        (parent, name): (INodeNo, &OsStr),
        umask: u32,
        make: impl FnOnce(&OwnedFd) -> Result<()>,
    ) -> Result<FileAttr> {
        set_umask(umask);
        make(&*self.node(parent)?)?;
        self.look_up(parent, name)
    }

    /// Returns the handle too.
    pub(crate) fn create(
        &self,
        (parent, name): (INodeNo, &OsStr),
        flags: OFlags,
        mode: Mode,
        umask: u32,
    ) -> Result<(FileAttr, u64)> {
        set_umask(umask);
        // The container may have put a FIFO or a device there since the kernel looked. ESTALE makes it look again.
        let exclusive = flags & PASSED_ON | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = match fs::openat(self.node(parent)?, name, exclusive, mode) {
            Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => Err(Errno::STALE),
            file => file,
        }?;
        // A node that was open for writing would keep the container from running the file.
        let attributes = self.remember(parent, name, reopen(&file, OFlags::PATH)?)?;
        Ok((attributes, self.keep(file)))
    }

    /// The kernel asks this only of regular files and directories, and a node never changes its type.
    pub(crate) fn open(&self, node: INodeNo, flags: OFlags) -> Result<u64> {
        Ok(self.keep(reopen(&*self.node(node)?, flags & PASSED_ON)?))
    }

    fn keep(&self, file: OwnedFd) -> u64 {
        let handle = file.as_raw_fd() as u64;
        lock(&self.opened).insert(handle, Arc::new(file.into()));
        handle
    }

    pub(crate) fn opened(&self, handle: u64) -> Result<Arc<File>> {
        lock(&self.opened).get(&handle).cloned().ok_or(Errno::BADF)
    }

    pub(crate) fn close(&self, handle: u64) {
        lock(&self.opened).remove(&handle);
    }
}

fn reopen(file: &OwnedFd, flags: OFlags) -> Result<OwnedFd> {
    fs::open(link_to(file), flags | OFlags::CLOEXEC, Mode::empty())
}

fn status(file: &OwnedFd) -> Result<Statx> {
    fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS | StatxFlags::MNT_ID)
}

/// The tree's file system applies it, unless the directory has a default ACL.
fn set_umask(umask: u32) {
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(umask));
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn fuse_type(mode: u32) -> fuser::FileType {
    match FileType::from_raw_mode(mode) {
        FileType::Directory => fuser::FileType::Directory,
        FileType::Symlink => fuser::FileType::Symlink,
        FileType::Fifo => fuser::FileType::NamedPipe,
        FileType::Socket => fuser::FileType::Socket,
        FileType::CharacterDevice => fuser::FileType::CharDevice,
        FileType::BlockDevice => fuser::FileType::BlockDevice,
        FileType::RegularFile | FileType::Unknown => fuser::FileType::RegularFile,
    }
}

fn time(stamp: StatxTimestamp) -> SystemTime {
    let seconds = Duration::from_secs(stamp.tv_sec.unsigned_abs());
    let epoch = SystemTime::UNIX_EPOCH;
    let second = if stamp.tv_sec < 0 { epoch.checked_sub(seconds) } else { epoch.checked_add(seconds) };
    second.and_then(|second| second.checked_add(Duration::from_nanos(stamp.tv_nsec.into()))).unwrap_or(epoch)
}

fn timespec(time: Option<TimeOrNow>) -> Timespec {
    let nanoseconds = match time {
        None => return Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        Some(TimeOrNow::Now) => return Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW },
        Some(TimeOrNow::SpecificTime(time)) => match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        },
    };
    Timespec {
        tv_sec: nanoseconds.div_euclid(1_000_000_000) as i64,
        tv_nsec: nanoseconds.rem_euclid(1_000_000_000) as _,
    }
}
