//! One relayed mount, and how a request finds its caller and its file there.
//!
//! Others may change the volume at any moment. So each call takes a descriptor and at most one name, and follows no link.

use std::collections::{HashMap, HashSet};
use std::io::IoSlice;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard};

use isons_sys::credentials::Credentials;
use isons_sys::mount_table::Position;
use rustix::fs::{self, AtFlags, Mode, OFlags, Statx, StatxFlags};
use rustix::io::{Errno, Result};
use zerocopy::IntoBytes;

use crate::callers::{Callers, Claim, act_as};
use crate::listing::Habits;
use crate::lock;
use crate::locks::Locks;
use crate::nodes::{Identity, Nodes};
use crate::opening::Opened;
use crate::pending::Pending;
use crate::profile::Profile;
use crate::wire::{Attributes, InHeader, OutHeader};

pub(crate) struct Volume {
    pub(crate) device: OwnedFd,
    pub(crate) profile: Profile,
    /// The top directory's `st_dev`.
    file_system: u64,
    pub(crate) has_passthrough: AtomicBool,
    nodes: Mutex<Nodes>,
    pub(crate) handles: Mutex<HashMap<u64, Arc<Opened>>>,
    pub(crate) pending: Pending,
    pub(crate) locks: Locks,
    pub(crate) habits: Habits,
    /// The threads that were told to look a file up again before they open it.
    pub(crate) sent_back: Mutex<HashSet<u32>>,
    /// Those that the container has made.
    pub(crate) fifos: Mutex<HashSet<Identity>>,
}

impl Volume {
    pub(crate) fn new(device: OwnedFd, tree: OwnedFd, profile: Profile) -> isons_sys::Result<Self> {
        Ok(Self {
            device,
            profile,
            file_system: Position::of(&tree)?.device,
            has_passthrough: false.into(),
            nodes: Nodes::new(tree).into(),
            handles: Mutex::default(),
            pending: Pending::default(),
            locks: Locks::default(),
            habits: Habits::default(),
            sent_back: Mutex::default(),
            fifos: Mutex::default(),
        })
    }

    /// Nothing may wait for the file system while it has these.
    pub(crate) fn nodes(&self) -> MutexGuard<'_, Nodes> {
        lock(&self.nodes)
    }

    /// Fails if the request has had its answer already, or the mount is gone.
    pub(crate) fn answer(&self, unique: u64, outcome: Result<&[u8]>) -> Result<()> {
        let body = outcome.unwrap_or_default();
        let length = (size_of::<OutHeader>() + body.len()) as u32;
        let header = OutHeader { length, error: outcome.err().map_or(0, |errno| -errno.raw_os_error()), unique };
        rustix::io::writev(&self.device, &[IoSlice::new(header.as_bytes()), IoSlice::new(body)]).map(drop)
    }

    /// The file behind a handle. This thread acts as its opener from now on.
    pub(crate) fn enter(&self, handle: u64) -> Result<Arc<Opened>> {
        let opened = lock(&self.handles).get(&handle).cloned().ok_or(Errno::BADF)?;
        act_as(&opened.opener).map(|()| opened)
    }

    pub(crate) fn directory(&self, node: u64) -> Result<Arc<OwnedFd>> {
        self.nodes().get(node)?.held.clone().ok_or(Errno::NOTDIR)
    }

    /// A descriptor of the node's file. ESTALE, which makes the kernel look again, if its name leads elsewhere by now.
    pub(crate) fn by_name(&self, node: u64) -> Result<Arc<OwnedFd>> {
        let mut nodes = self.nodes();
        let found = nodes.get(node)?;
        if let Some(held) = &found.held {
            return Ok(held.clone());
        }
        let identity = found.identity;
        let (parent, name) = found.place.clone().ok_or(Errno::STALE)?;
        drop(nodes);
        let file = match open_entry(&*self.directory(parent)?, &name) {
            Err(Errno::NOENT) => Err(Errno::STALE),
            opened => opened,
        }?;
        let is_it = identity == Some(Identity::of(&last_status(&file)?));
        if is_it { Ok(file.into()) } else { Err(Errno::STALE) }
    }

    /// As [`Self::by_name`], but a file that is open needs no name.
    pub(crate) fn file(&self, node: u64) -> Result<Arc<OwnedFd>> {
        let opened = self.nodes().get(node)?.opened.first().map(|opened| opened.file.clone());
        opened.map_or_else(|| self.by_name(node), Ok)
    }

    pub(crate) fn attributes(&self, status: &Statx) -> Attributes {
        // The mount is one device, and programs take equal inode numbers for one file.
        let other_device = fs::makedev(status.stx_dev_major, status.stx_dev_minor) ^ self.file_system;
        let times = [status.stx_atime, status.stx_mtime, status.stx_ctime];
        Attributes {
            inode: status.stx_ino ^ other_device.rotate_right(20),
            size: status.stx_size,
            blocks: status.stx_blocks,
            seconds: times.map(|time| time.tv_sec),
            nanoseconds: times.map(|time| time.tv_nsec),
            mode: status.stx_mode.into(),
            links: status.stx_nlink,
            uid: status.stx_uid,
            gid: status.stx_gid,
            device: fs::makedev(status.stx_rdev_major, status.stx_rdev_minor) as u32,
            block_size: status.stx_blksize,
            _flags: 0,
        }
    }
}

/// A request that is being served.
pub(crate) struct Call<'a> {
    pub(crate) volume: &'a Volume,
    pub(crate) callers: &'a Callers,
    pub(crate) header: InHeader,
    /// Whether the runtime is still attaching the container's mounts.
    pub(crate) is_staging: bool,
}

impl Call<'_> {
    fn claim(&self) -> Claim {
        let InHeader { thread, uid, gid, .. } = self.header;
        Claim { thread, uid, gid, is_whole: self.volume.profile.is_private }
    }

    /// This thread acts as the caller from now on.
    pub(crate) fn enter(&self) -> Result<Arc<Credentials>> {
        let caller = self.callers.find(self.claim())?;
        act_as(&caller).map(|()| caller)
    }

    /// For a `job` that needs no group or capability, or one whose need the kernel has checked. It runs as the caller
    /// was last seen, and only after a refusal as the caller is now.
    pub(crate) fn casually<T>(&self, job: impl Fn() -> Result<T>) -> Result<T> {
        if let Some(caller) = self.callers.recall(self.claim()) {
            match act_as(&caller).and_then(|()| job()) {
                Err(Errno::ACCESS) => {}
                done => return done,
            }
        }
        self.enter().and_then(|_| job())
    }
}

pub(crate) fn open_entry(directory: &OwnedFd, name: &std::ffi::CStr) -> Result<OwnedFd> {
    fs::openat(directory, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())
}

pub(crate) fn status(file: impl AsFd) -> Result<Statx> {
    fs::statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::BASIC_STATS)
}

/// As the file system last knew it. NFS would first write the file out, to learn its times.
pub(crate) fn last_status(file: impl AsFd) -> Result<Statx> {
    fs::statx(file, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::BASIC_STATS)
}
