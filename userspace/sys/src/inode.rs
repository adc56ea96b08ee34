//! A file's identity and extended attributes, through an `O_PATH` descriptor.

use std::cell::Cell;
use std::ffi::{CStr, CString};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::NixPath;
use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use nix::unistd::chdir;

/// The most that the kernel returns for one attribute, and for a list of names.
const XATTR_MAX: usize = 65_536;

const FD_DIRECTORY: &str = "/proc/thread-self/fd";

thread_local! {
    static IN_FD_DIRECTORY: Cell<bool> = const { Cell::new(false) };
}

/// What `statx` says about a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    pub device: u64,
    pub inode: u64,
    /// Nanoseconds since 1970, or 0 where the file system does not keep it.
    pub birth: u64,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub mode: u32,
}

pub fn stat(file: impl AsFd) -> nix::Result<Stat> {
    statx(file.as_fd(), c"", 0, libc::STATX_BASIC_STATS | libc::STATX_BTIME)
}

pub(crate) fn statx(dir: BorrowedFd<'_>, path: &(impl NixPath + ?Sized), flags: i32, mask: u32) -> nix::Result<Stat> {
    let mut stat = MaybeUninit::<libc::statx>::zeroed();
    // SAFETY: the path is a C string, and `stat` has room for the result.
    Errno::result(path.with_nix_path(|path| unsafe {
        libc::statx(dir.as_raw_fd(), path.as_ptr(), flags | libc::AT_EMPTY_PATH, mask, stat.as_mut_ptr())
    })?)?;
    // SAFETY: every bit pattern is a valid `statx`.
    let stat = unsafe { stat.assume_init() };
    let birth = (stat.stx_btime.tv_sec as u64).wrapping_mul(1_000_000_000).wrapping_add(stat.stx_btime.tv_nsec.into());
    Ok(Stat {
        device: libc::makedev(stat.stx_dev_major, stat.stx_dev_minor),
        inode: stat.stx_ino,
        birth: if stat.stx_mask & libc::STATX_BTIME == 0 { 0 } else { birth },
        links: stat.stx_nlink,
        uid: stat.stx_uid,
        gid: stat.stx_gid,
        mode: stat.stx_mode.into(),
    })
}

/// The link in /proc to an open file, for the calls that refuse an `O_PATH` descriptor. It leads
/// to that very inode, whatever has happened to its name.
pub struct FdLink<'a> {
    path: CString,
    _file: BorrowedFd<'a>,
}

impl<'a> FdLink<'a> {
    pub fn new(file: BorrowedFd<'a>) -> Self {
        let path = if IN_FD_DIRECTORY.get() {
            file.as_raw_fd().to_string()
        } else {
            format!("{FD_DIRECTORY}/{}", file.as_raw_fd())
        };
        Self { path: CString::new(path).expect("a number holds no NUL"), _file: file }
    }

    /// Makes this thread's links quicker to follow, by giving it their directory as a working
    /// directory of its own. The thread must use no relative path, and not change directory, after.
    pub fn dedicate_thread() {
        IN_FD_DIRECTORY.set(unshare(CloneFlags::CLONE_FS).and_then(|()| chdir(FD_DIRECTORY)).is_ok());
    }

    /// The names of the extended attributes, each followed by a NUL.
    pub fn xattr_names(&self) -> nix::Result<Vec<u8>> {
        // SAFETY: the path is a C string, and the buffer is as long as its size says.
        match fetch(|buffer| unsafe { libc::listxattr(self.path.as_ptr(), buffer.as_mut_ptr().cast(), buffer.len()) }) {
            Err(Errno::EOPNOTSUPP) => Ok(Vec::new()),
            names => names,
        }
    }

    pub fn xattr(&self, name: &CStr) -> nix::Result<Vec<u8>> {
        let (path, name) = (self.path.as_ptr(), name.as_ptr());
        // SAFETY: both names are C strings, and the buffer is as long as its size says.
        fetch(|buffer| unsafe { libc::getxattr(path, name, buffer.as_mut_ptr().cast(), buffer.len()) })
    }

    pub fn set_xattr(&self, name: &CStr, value: &[u8]) -> nix::Result<()> {
        // SAFETY: both names are C strings, and the value is as long as its size says.
        let done = unsafe { libc::setxattr(self.path.as_ptr(), name.as_ptr(), value.as_ptr().cast(), value.len(), 0) };
        Errno::result(done).map(drop)
    }

    pub fn set_mode(&self, mode: u32) -> nix::Result<()> {
        // SAFETY: the path is a C string.
        Errno::result(unsafe { libc::chmod(self.path.as_ptr(), mode & 0o7777) }).map(drop)
    }
}

/// Calls `read` with a small buffer and, if that is too small, with the largest.
fn fetch(read: impl Fn(&mut [u8]) -> isize) -> nix::Result<Vec<u8>> {
    let attempt = |buffer: &mut [u8]| Errno::result(read(buffer)).map(|length| buffer[..length as usize].to_vec());
    match attempt(&mut [0; 256]) {
        Err(Errno::ERANGE) => attempt(&mut vec![0; XATTR_MAX]),
        value => value,
    }
}
