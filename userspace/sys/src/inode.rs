//! A file's identity and extended attributes, through an `O_PATH` descriptor.

use std::cell::Cell;
use std::ffi::{CStr, CString};
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use nix::unistd::fchdir;
use rustix::fs::{self, AtFlags, Mode, StatxAttributes, StatxFlags, XattrFlags};

use crate::error::to_nix;

/// The most that the kernel returns for one attribute, and for a list of names.
const XATTR_MAX: usize = 65_536;

const FD_DIRECTORY: &str = "/proc/thread-self/fd";

thread_local! {
    static HAS_OWN_DIRECTORY: Cell<bool> = const { Cell::new(false) };
}

/// What `statx` says about a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    /// The file system, as in `st_dev`.
    pub device: u64,
    /// The number of the file within `device`.
    pub inode: u64,
    /// Nanoseconds since 1970, or 0 where the file system does not keep it.
    pub birth: u64,
    /// How many names the file has.
    pub links: u32,
    /// The owner, in the caller's ids.
    pub uid: u32,
    /// The group, in the caller's ids.
    pub gid: u32,
    /// The type and the permissions, as in `st_mode`.
    pub mode: u32,
    /// Whether it is the top of a mount. Never so before Linux 5.8.
    pub is_mount_root: bool,
}

/// The status of an open file.
pub fn stat(file: impl AsFd) -> nix::Result<Stat> {
    statx(file.as_fd(), c"", AtFlags::empty(), StatxFlags::BASIC_STATS | StatxFlags::BTIME)
}

/// The status of `name` in `directory`. No symlink is followed, nothing is automounted, and no server is asked.
pub fn stat_entry(directory: impl AsFd, name: &CStr) -> nix::Result<Stat> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
    statx(directory.as_fd(), name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)
}

pub(crate) fn statx(
    dir: BorrowedFd<'_>,
    path: impl rustix::path::Arg,
    flags: AtFlags,
    mask: StatxFlags,
) -> nix::Result<Stat> {
    let stat = fs::statx(dir, path, flags | AtFlags::EMPTY_PATH, mask).map_err(to_nix)?;
    let birth = (stat.stx_btime.tv_sec as u64).wrapping_mul(1_000_000_000).wrapping_add(stat.stx_btime.tv_nsec.into());
    Ok(Stat {
        device: fs::makedev(stat.stx_dev_major, stat.stx_dev_minor),
        inode: stat.stx_ino,
        birth: if stat.stx_mask & StatxFlags::BTIME.bits() == 0 { 0 } else { birth },
        links: stat.stx_nlink,
        uid: stat.stx_uid,
        gid: stat.stx_gid,
        mode: stat.stx_mode.into(),
        is_mount_root: stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT),
    })
}

/// A path that leads to an open file itself, even if that is a symlink, has lost its name or has been mounted over.
pub fn link_to(file: impl AsFd) -> String {
    format!("{FD_DIRECTORY}/{}", file.as_fd().as_raw_fd())
}

/// The link in /proc to an open file, for the calls that refuse an `O_PATH` descriptor. It leads
/// to that very inode, whatever has happened to its name.
pub struct FdLink<'a> {
    path: CString,
    _file: BorrowedFd<'a>,
}

impl<'a> FdLink<'a> {
    /// The link to `file` in the calling thread's table of descriptors.
    pub fn new(file: BorrowedFd<'a>) -> Self {
        Self { path: CString::new(link_to(file)).expect("a number holds no NUL"), _file: file }
    }

    /// The names of the extended attributes, each followed by a NUL.
    pub fn xattr_names(&self) -> nix::Result<Vec<u8>> {
        match fetch(|buffer| fs::listxattr(&self.path, buffer)) {
            Err(Errno::EOPNOTSUPP) => Ok(Vec::new()),
            names => names,
        }
    }

    /// The value of one extended attribute.
    pub fn xattr(&self, name: &CStr) -> nix::Result<Vec<u8>> {
        fetch(|buffer| fs::getxattr(&self.path, name, buffer))
    }

    /// Creates or replaces an extended attribute.
    pub fn set_xattr(&self, name: &CStr, value: &[u8]) -> nix::Result<()> {
        fs::setxattr(&self.path, name, value, XattrFlags::empty()).map_err(to_nix)
    }

    /// Sets the permission, set-id and sticky bits. The file type in `mode` is ignored.
    pub fn set_mode(&self, mode: u32) -> nix::Result<()> {
        fs::chmod(&self.path, Mode::from_raw_mode(mode & 0o7777)).map_err(to_nix)
    }
}

/// A directory that the calling thread works in, to ask about its entries at half the cost of an [`FdLink`].
pub struct WorkingDirectory(PhantomData<*const ()>);

impl WorkingDirectory {
    /// Gives this thread a working directory of its own. It must use no relative path afterwards.
    pub fn dedicate_thread() {
        HAS_OWN_DIRECTORY.set(unshare(CloneFlags::CLONE_FS).is_ok());
    }

    /// `None` unless this thread is dedicated. It ends any that the thread has entered before.
    pub fn enter(directory: impl AsFd) -> Option<Self> {
        (HAS_OWN_DIRECTORY.get() && fchdir(directory).is_ok()).then_some(Self(PhantomData))
    }

    /// Whether the entry is known to have no extended attribute that is `wanted`. A symlink is not followed.
    pub fn lacks_xattrs(&self, name: &CStr, wanted: &[&CStr]) -> bool {
        let is_wanted = |present: &[u8]| wanted.iter().any(|name| name.to_bytes() == present);
        fetch(|buffer| fs::llistxattr(name, buffer)).is_ok_and(|names| !names.split(|&byte| byte == 0).any(is_wanted))
    }
}

/// The size of a buffer that holds any ACL. An ACL has 4 bytes and 8 for each entry, and on an idmapped mount Linux 6.1
/// translates its ids only in a buffer of such a size.
pub const ACL_MAX: usize = XATTR_MAX - 4;

/// Calls `read` with a small buffer and, while that is too small, with larger ones. See [`ACL_MAX`] for their sizes.
fn fetch(read: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> nix::Result<Vec<u8>> {
    let attempt = |buffer: &mut [u8]| read(buffer).map(|length| buffer[..length].to_vec()).map_err(to_nix);
    let mut value = attempt(&mut [0; 4 + 8 * 32]);
    for size in [ACL_MAX, XATTR_MAX] {
        if value == Err(Errno::ERANGE) {
            value = attempt(&mut vec![0; size]);
        }
    }
    value
}
