//! Descriptors of namespaces.

use std::fs;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::OnceLock;

use isons_idmap::{Extent, IdKind, IdMap, Maps};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, open};
use nix::sched::CloneFlags;
use nix::sys::stat::{Mode, fstat};
use nix::unistd::{Gid, Pid, Uid};
use rustix::fs::{AtFlags, StatxFlags};

use crate::error::new_fd;
use crate::ns_member::{Member, Step};
use crate::{Call, Error, Result, clone, inode};

/// The inode of the host's user namespace, on every kernel.
pub const INITIAL_INODE: u64 = 0xefff_fffd;

/// The requests that the patches add.
const NS_GET_ISOLATED: libc::Ioctl = 0xb740;
const NS_SET_ACCOUNTS: libc::Ioctl = 0xb741;

/// How many users' quotas a container gets. In keys, that comes to a little less than the host's root has.
const ACCOUNTS: libc::c_ulong = 1024;

/// One line of `uid_map` or `gid_map`, as the kernel printed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MapLine {
    /// The first id, in the namespace.
    pub inside: u32,
    /// In the reader's ids, or [`MapLine::NO_ID`].
    pub outside: u32,
    /// How many ids the line maps.
    pub count: u32,
}

impl MapLine {
    /// The outside id of a line whose ids the reader cannot name.
    pub const NO_ID: u32 = u32::MAX;

    /// The map of an isolated namespace that maps no id of its parent's.
    pub const WHOLE: Self = Self { inside: 0, outside: Self::NO_ID, count: u32::MAX };

    /// The same, as a /proc that was mounted inside one shows it. No classic map has overlapping lines.
    const HALVES: [Self; 2] = [
        Self { inside: 0, outside: 65_534, count: 1 << 31 },
        Self { inside: 1 << 31, outside: 65_534, count: (1 << 31) - 1 },
    ];

    fn parse(line: &str) -> Option<Self> {
        let mut numbers = line.split_ascii_whitespace().map(|word| word.parse().ok());
        Some(Self { inside: numbers.next()??, outside: numbers.next()??, count: numbers.next()?? })
    }
}

/// Both maps of a user namespace. A map that has not been written is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RawMaps {
    /// The lines of `uid_map`.
    pub uid: Vec<MapLine>,
    /// The lines of `gid_map`.
    pub gid: Vec<MapLine>,
}

impl RawMaps {
    /// Reads them from a process's directory in /proc.
    pub fn read(proc_dir: &Path) -> Result<Self> {
        let read = |name| {
            let path = proc_dir.join(name);
            let action = format_args!("read {}", path.display());
            let text = fs::read_to_string(&path).to(action)?;
            let lines: Option<Vec<_>> = text.lines().map(MapLine::parse).collect();
            let lines = lines.map(|lines| if lines == MapLine::HALVES { vec![MapLine::WHOLE] } else { lines });
            lines.ok_or(Errno::EBADMSG).to(action)
        };
        Ok(Self { uid: read("uid_map")?, gid: read("gid_map")? })
    }

    /// Whether they are the single line of an isolated namespace that maps no id of its parent's.
    pub fn is_whole(&self) -> bool {
        self.uid == [MapLine::WHOLE]
    }

    /// The lines that map ids of the reader's.
    pub fn named(&self) -> Maps {
        fn named<K: IdKind>(lines: &[MapLine]) -> IdMap<K> {
            let extent = |line: &MapLine| Extent::new(line.inside, line.outside, line.count).ok();
            IdMap::new(lines.iter().filter_map(extent)).unwrap_or_default()
        }
        Maps { uid: named(&self.uid), gid: named(&self.gid) }
    }
}

/// An open user namespace. It stays alive for as long as this does.
#[derive(Debug)]
pub struct UserNs {
    fd: OwnedFd,
    inode: u64,
}

impl UserNs {
    /// The caller's own.
    pub fn current() -> Result<Self> {
        Self::open("/proc/self/ns/user".as_ref())
    }

    /// The one that `pid` is in. The caller must be allowed to trace that process.
    pub fn of_process(pid: Pid) -> Result<Self> {
        Self::open(format!("/proc/{pid}/ns/user").as_ref())
    }

    /// Opens a link in /proc/PID/ns, or a bind mount of one.
    pub fn open(path: &Path) -> Result<Self> {
        let fd = open_namespace(path).to(format_args!("open {path:?}"))?;
        Self::from_fd(fd)
    }

    /// Accepts any descriptor, even a client's: EINVAL unless it is a user namespace.
    pub fn from_fd(fd: OwnedFd) -> Result<Self> {
        let action = "use the descriptor as a user namespace";
        if kind(fd.as_fd()).to(action)? != CloneFlags::CLONE_NEWUSER {
            return Err(Error::new(action, Errno::EINVAL));
        }
        let inode = fstat(&fd).to(action)?.st_ino;
        Ok(Self { fd, inode })
    }

    /// The user namespace that owns a namespace of another kind, if the caller may see it.
    pub(crate) fn owning(namespace: BorrowedFd<'_>) -> Result<Option<Self>> {
        // SAFETY: the request takes no argument and returns a new descriptor.
        match unsafe { new_fd(libc::ioctl(namespace.as_raw_fd(), libc::NS_GET_USERNS).into()) } {
            Err(Errno::EPERM) => Ok(None),
            fd => Self::from_fd(fd.to("open the parent namespace")?).map(Some),
        }
    }

    /// The number in `user:[INODE]`. The kernel reuses it once the namespace is gone.
    pub fn inode(&self) -> u64 {
        self.inode
    }

    /// `None` for the caller's own namespace, and for any that is not below it.
    pub fn parent(&self) -> Result<Option<Self>> {
        Self::owning(self.fd.as_fd())
    }

    /// The child of the caller's namespace that is this one, or has it below. `None` for the caller's own.
    pub fn outermost(mut self) -> Result<Option<Self>> {
        let mut below = None;
        while let Some(parent) = self.parent()? {
            below = Some(std::mem::replace(&mut self, parent));
        }
        Ok(below)
    }

    /// The owner, in the caller's ids.
    pub fn owner(&self) -> Result<Uid> {
        let mut uid: libc::uid_t = 0;
        // SAFETY: the request stores one uid_t.
        let done = unsafe { libc::ioctl(self.fd.as_raw_fd(), libc::NS_GET_OWNER_UID, &mut uid) };
        Errno::result(done).to("read the namespace's owner")?;
        Ok(Uid::from_raw(uid))
    }

    /// The maps, in the caller's ids. No process needs to be in the namespace.
    pub fn maps(&self) -> Result<RawMaps> {
        self.in_proc_dir(self.exited_member(Step::None), RawMaps::read)?
    }

    /// Calls `f` with the /proc directory of a process in this namespace, so that it can read or
    /// write `uid_map`, `gid_map` and `setgroups`. The process is a short-lived child, which only
    /// root and the namespace's owner can start.
    pub fn with_proc_dir<T>(&self, f: impl FnOnce(&Path) -> T) -> Result<T> {
        self.in_proc_dir(Member::stopped(self.as_fd()), f)
    }

    /// Nobody can join the namespace that they are in, so the caller's own directory stands in for a member's.
    fn in_proc_dir<T>(&self, member: Result<Member>, f: impl FnOnce(&Path) -> T) -> Result<T> {
        match member {
            Ok(member) => Ok(f(&member.proc_dir())),
            Err(_) if Self::current()?.inode == self.inode => Ok(f("/proc/self".as_ref())),
            Err(error) => Err(error),
        }
    }

    /// The gid that processes in or below an isolated namespace show to the caller.
    pub fn isolated_owner_gid(&self) -> Result<Gid> {
        let number = |text: &str| text.split_whitespace().next()?.parse::<u32>().ok();
        let action = "read the owner's gid";
        // Gid 0 may be mapped. A classic namespace may have no other.
        let isolated_gid = if self.is_isolated()? { u32::MAX - 1 } else { 0 };
        let member = self.exited_member(Step::TakeGid(isolated_gid))?;
        let status = fs::read(member.proc_dir().join("status")).to(action)?;
        let shown = String::from_utf8_lossy(&status).lines().find_map(|line| number(line.strip_prefix("Gid:")?));
        let overflow = number(&fs::read_to_string("/proc/sys/kernel/overflowgid").to(action)?);
        // Gid 0 is never shown. The overflow gid stands for it, unless the owner is nobody.
        let is_root = shown == overflow && Some(self.owner()?.as_raw()) != overflow;
        let gid = if is_root { Some(0) } else { shown };
        gid.map(Gid::from_raw).ok_or(Errno::EBADMSG).to(action)
    }

    /// Whether the namespace has an id space of its own. It may map ids of its parent's as well.
    pub fn is_isolated(&self) -> Result<bool> {
        // SAFETY: the request takes no argument.
        match Errno::result(unsafe { libc::ioctl(self.fd.as_raw_fd(), NS_GET_ISOLATED) }) {
            // A kernel that will not say must not make an isolated peer pass for its owner.
            Err(Errno::ENOTTY) => Ok(clone::isolated_supported() && self.maps()?.is_whole()),
            answer => Ok(answer.to("ask whether the namespace is isolated")? == 1),
        }
    }

    /// Gives the uids of an isolated namespace per-user quotas that suffice for many users, if the caller is the
    /// host's root. Otherwise they go on sharing their owner's.
    pub fn raise_quotas(&self) -> Result<()> {
        // SAFETY: the request takes a number.
        match Errno::result(unsafe { libc::ioctl(self.fd.as_raw_fd(), NS_SET_ACCOUNTS, ACCOUNTS) }) {
            Err(Errno::EPERM | Errno::ENOTTY) => Ok(()),
            done => done.map(drop).to("raise the namespace's quotas"),
        }
    }

    fn exited_member(&self, step: Step) -> Result<Member> {
        Member::exited(self.as_fd(), step)
    }

    /// A second descriptor for the same namespace.
    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self { fd: self.fd.try_clone().to("duplicate a descriptor")?, inode: self.inode })
    }
}

impl AsFd for UserNs {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl From<UserNs> for OwnedFd {
    fn from(namespace: UserNs) -> Self {
        namespace.fd
    }
}

/// The `CLONE_NEW*` flag of the namespace behind `fd`, or EINVAL for any other file.
pub fn kind(fd: BorrowedFd<'_>) -> nix::Result<CloneFlags> {
    // To a device, the same request number could mean anything.
    require_nsfs(fd)?;
    // SAFETY: the request takes no argument.
    Errno::result(unsafe { libc::ioctl(fd.as_raw_fd(), libc::NS_GET_NSTYPE) }).map(CloneFlags::from_bits_retain)
}

/// Opens a namespace by a path that someone else may have pointed at a FIFO or a device.
pub(crate) fn open_namespace(path: &Path) -> nix::Result<OwnedFd> {
    let handle = open(path, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty())?;
    require_nsfs(handle.as_fd())?;
    let link = format!("/proc/thread-self/fd/{}", handle.as_raw_fd());
    open(link.as_str(), OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty())
}

/// Compares devices, where `statfs` would wait for a FUSE server that may never answer.
fn require_nsfs(fd: BorrowedFd<'_>) -> nix::Result<()> {
    identify(fd, "".as_ref())?.map(drop).ok_or(Errno::EINVAL)
}

/// The inode of the namespace at `path` under `dir`, or `None` for any other file.
pub(crate) fn identify(dir: BorrowedFd<'_>, path: &Path) -> nix::Result<Option<u64>> {
    static NSFS: OnceLock<u64> = OnceLock::new();
    let nsfs = match NSFS.get() {
        Some(device) => device,
        None => {
            let (device, _) = cached_stat(AT_FDCWD, "/proc/self/ns/user".as_ref())?;
            NSFS.get_or_init(|| device)
        }
    };
    let (device, inode) = cached_stat(dir, path)?;
    Ok((device == *nsfs).then_some(inode))
}

fn cached_stat(dir: BorrowedFd<'_>, path: &Path) -> nix::Result<(u64, u64)> {
    let stat = inode::statx(dir, path, AtFlags::STATX_DONT_SYNC, StatxFlags::INO)?;
    Ok((stat.device, stat.inode))
}
