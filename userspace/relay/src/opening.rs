//! Opening and closing files, and choosing the way that their data takes.
//!
//! With passthrough the kernel opens the volume's file a second time, and reads, writes and maps that. Otherwise each
//! read and write comes here, and a shared mapping fails. The relay's own page cache would disagree with other users'.

use std::ffi::CStr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use isons_sys::credentials::Credentials;
use isons_sys::from_nix;
use isons_sys::fuse::{close_backing, open_backing};
use isons_sys::inode::link_to;
use rustix::fs::{self, Access, AtFlags, CWD, Mode, OFlags, StatxFlags};
use rustix::io::{Errno, Result};

use crate::callers::{act_as, capability, with_capabilities};
use crate::listing::Cursor;
use crate::lock;
use crate::names::set_umask;
use crate::nodes::Identity;
use crate::volume::{Call, Volume, last_status};
use crate::wire::{CreateIn, EntryOut, OPEN_DIRECT_IO, OPEN_PASSTHROUGH, OpenOut};

/// The flags of `open` that the volume's file gets too.
const PASSED_ON: OFlags = OFlags::ACCMODE
    .union(OFlags::APPEND)
    .union(OFlags::TRUNC)
    .union(OFlags::SYNC)
    .union(OFlags::DIRECT)
    .union(OFlags::NOATIME);

/// The kernel's `__FMODE_EXEC`.
const FOR_EXEC: OFlags = OFlags::from_bits_retain(0x20);

pub(crate) struct Opened {
    pub(crate) node: u64,
    pub(crate) file: Arc<OwnedFd>,
    /// Without `CAP_FSETID`, since anybody may come to write through it.
    pub(crate) opener: Arc<Credentials>,
    /// As the file has them now.
    pub(crate) flags: Mutex<OFlags>,
    pub(crate) has_flocked: AtomicBool,
    /// For a directory.
    pub(crate) cursor: Mutex<Cursor>,
}

/// The kernel takes one for all who have a node open, and uses it as its first opener.
#[derive(Clone)]
pub(crate) struct Backing {
    id: u32,
    opener: Arc<Credentials>,
}

impl Call<'_> {
    pub(crate) fn open(&self, flags: u32) -> Result<OpenOut> {
        let flags = OFlags::from_bits_retain(flags);
        let caller = self.enter()?;
        let file = self.file_to_open(&caller, flags)?;
        let opened = if flags.contains(FOR_EXEC) {
            self.volume.pending.await_releases();
            fs::accessat(CWD, link_to(&file), Access::EXEC_OK, AtFlags::EACCESS)?;
            // Whoever may run a file need not be allowed to read it.
            with_capabilities(&caller, capability::DAC_READ_SEARCH, || reopen(&file, OFlags::RDONLY))
        } else {
            reopen(&file, flags & PASSED_ON)
        };
        self.hand_out(self.header.node, opened?, &caller, flags, true)
    }

    /// ESTALE makes the kernel look the name up again, once. A path through /proc leads to the same node even so.
    fn file_to_open(&self, caller: &Arc<Credentials>, flags: OFlags) -> Result<Arc<OwnedFd>> {
        let Self { volume, header, .. } = self;
        let is_second_try = lock(&volume.sent_back).remove(&header.thread);
        let mut nodes = volume.nodes();
        let node = nodes.get(header.node)?;
        let is_unchecked = node.trusted_until.is_some_and(|end| Instant::now() < end);
        let shared = node.backing.clone().zip(node.opened.first().cloned());
        let shared = shared.filter(|_| volume.profile.has_server && !node.bears_mount);
        let may_be_closing = node.backing.is_none() && !node.opened.is_empty();
        drop(nodes);
        if may_be_closing {
            volume.pending.await_releases();
        }
        let is_unfit = |(backing, opened): (Backing, Arc<Opened>)| {
            let is_writer = flags & OFlags::ACCMODE != OFlags::RDONLY;
            match volume.profile.asks_the_thread {
                true => !self.admits_strangers(&opened.file, flags),
                false => is_writer && !is_same_user(&backing.opener, caller) || is_gone(&opened.file),
            }
        };
        if !is_second_try && (shared.is_some_and(is_unfit) || is_unchecked && volume.by_name(header.node).is_err()) {
            volume.nodes().retire(header.node);
            lock(&volume.sent_back).insert(header.thread);
            return Err(Errno::STALE);
        }
        act_as(caller).and_then(|()| volume.file(header.node))
    }

    /// Whether the kernel's own opening of `file` would succeed, which such a server sees as one by the caller's id on
    /// the host. This thread may act as anybody afterwards.
    fn admits_strangers(&self, file: &OwnedFd, flags: OFlags) -> bool {
        let open_as = |stranger| act_as(stranger).and_then(|()| reopen(file, flags & OFlags::ACCMODE));
        self.callers.stranger.as_ref().is_some_and(|stranger| open_as(stranger).is_ok())
    }

    pub(crate) fn create(&self, wanted: CreateIn, name: &CStr) -> Result<(EntryOut, OpenOut)> {
        let flags = OFlags::from_bits_retain(wanted.flags);
        let caller = self.enter()?;
        lock(&self.volume.sent_back).remove(&self.header.thread);
        set_umask(wanted.umask);
        // Somebody may have put a FIFO or a link there since the kernel looked. ESTALE makes it look again.
        let careful = OFlags::CREATE | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let all = flags & (PASSED_ON | OFlags::EXCL) | careful;
        let file = match fs::openat(self.directory()?, name, all, Mode::from_raw_mode(wanted.mode)) {
            Err(Errno::LOOP | Errno::NXIO) => Err(Errno::STALE),
            opened => opened,
        }?;
        let status = last_status(&file)?;
        if !Identity::of(&status).kind().is_file() {
            return Err(Errno::STALE);
        }
        // A node that is left from an earlier file of this name and number may have that one's backing.
        self.volume.nodes().vacate(&self.place(name));
        let entry = self.remember(name, (status, None));
        // A server lets a file's maker past its mode only once.
        let can_reopen = !self.volume.profile.has_server || status.stx_mode & 0o600 == 0o600;
        Ok((entry, self.hand_out(entry.node, file, &caller, flags, can_reopen)?))
    }

    pub(crate) fn open_directory(&self) -> Result<OpenOut> {
        let caller = self.enter()?;
        let file = reopen(&*self.directory()?, OFlags::RDONLY | OFlags::DIRECTORY)?;
        let opened = Opened::new(self.header.node, file, &caller, OFlags::RDONLY);
        Ok(OpenOut { handle: self.volume.keep(opened), ..OpenOut::default() })
    }

    fn hand_out(
        &self,
        node: u64,
        file: OwnedFd,
        caller: &Credentials,
        flags: OFlags,
        can_reopen: bool,
    ) -> Result<OpenOut> {
        let volume = self.volume;
        let opened = Opened::new(node, file, caller, flags & PASSED_ON);
        // Such a server must get the data through the file that it is asked to flush, so only mappings pass through.
        let is_for_mappings = volume.profile.asks_the_thread;
        let may_be_mapped = || flags & OFlags::ACCMODE != OFlags::WRONLY && self.admits_strangers(&opened.file, flags);
        let is_first = volume.nodes().get(node)?.opened.is_empty();
        let can_pass = is_first && can_reopen && volume.has_passthrough.load(Ordering::Relaxed);
        let can_pass = can_pass && (!is_for_mappings || may_be_mapped());
        let mut nodes = volume.nodes();
        let node = nodes.get(node)?;
        // The kernel would fail an opening without passthrough that it has yet to finish.
        if node.opened.is_empty() && can_pass {
            let id = as_admin(&opened.opener, || open_backing(&volume.device, &opened.file));
            // The kernel refuses a file that lies on two other file systems.
            node.backing = id.ok().map(|id| Backing { id, opener: opened.opener.clone() });
        }
        node.opened.push(opened.clone());
        let (flags, backing) = match &node.backing {
            Some(backing) if is_for_mappings => (OPEN_PASSTHROUGH | OPEN_DIRECT_IO, backing.id),
            Some(backing) => (OPEN_PASSTHROUGH, backing.id),
            None => (OPEN_DIRECT_IO, 0),
        };
        drop(nodes);
        Ok(OpenOut { handle: volume.keep(opened), flags, backing })
    }
}

impl Opened {
    fn new(node: u64, file: OwnedFd, caller: &Credentials, flags: OFlags) -> Arc<Self> {
        let opener = Credentials { capabilities: caller.capabilities & !capability::FSETID, ..caller.clone() };
        Arc::new(Self {
            node,
            file: file.into(),
            opener: opener.into(),
            flags: flags.into(),
            has_flocked: false.into(),
            cursor: Mutex::default(),
        })
    }
}

impl Volume {
    fn keep(&self, opened: Arc<Opened>) -> u64 {
        let handle = opened.file.as_raw_fd() as u64;
        lock(&self.handles).insert(handle, opened);
        handle
    }

    pub(crate) fn release(&self, handle: u64) -> Result<()> {
        let opened = lock(&self.handles).remove(&handle).ok_or(Errno::BADF)?;
        let unused = self.nodes().get(opened.node).ok().and_then(|node| {
            node.opened.retain(|other| !Arc::ptr_eq(other, &opened));
            node.backing.take_if(|_| node.opened.is_empty())
        });
        act_as(&opened.opener)?;
        self.locks.release(&opened);
        unused.map_or(Ok(()), |backing| as_admin(&opened.opener, || close_backing(&self.device, backing.id)))
    }
}

fn as_admin<T>(who: &Arc<Credentials>, job: impl FnOnce() -> nix::Result<T>) -> Result<T> {
    with_capabilities(who, who.capabilities | capability::SYS_ADMIN, || job().map_err(from_nix))
}

pub(crate) fn reopen(file: &OwnedFd, flags: OFlags) -> Result<OwnedFd> {
    fs::open(link_to(file), flags | OFlags::CLOEXEC, Mode::empty())
}

fn is_same_user(one: &Credentials, other: &Credentials) -> bool {
    (one.uid, one.gid, &one.groups) == (other.uid, other.gid, &other.groups)
}

/// Whether another client has deleted it. The server may give the next file of that name the same number.
fn is_gone(file: &OwnedFd) -> bool {
    fs::statx(file, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC, StatxFlags::NLINK).err() == Some(Errno::STALE)
}
