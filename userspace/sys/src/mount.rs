//! The descriptor-based mount API, and /proc/PID/mountinfo.

use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::ptr;

use nix::errno::Errno;

use crate::error::new_fd;
use crate::ns::UserNs;
use crate::{Call, Error, Result};

/// Restrictions to put on a mount. None is ever lifted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Restrict {
    pub read_only: bool,
    pub no_suid: bool,
    pub no_dev: bool,
    pub no_exec: bool,
}

impl Restrict {
    fn bits(self) -> u64 {
        u64::from(self.read_only) * libc::MOUNT_ATTR_RDONLY
            + u64::from(self.no_suid) * libc::MOUNT_ATTR_NOSUID
            + u64::from(self.no_dev) * libc::MOUNT_ATTR_NODEV
            + u64::from(self.no_exec) * libc::MOUNT_ATTR_NOEXEC
    }
}

/// A mount that starts out attached nowhere. Unless it is attached, it goes with its descriptor.
#[derive(Debug)]
pub struct Mount(OwnedFd);

impl Mount {
    /// A bind mount of the file or directory `source`, without the mounts below it.
    pub fn bind(source: impl AsFd) -> Result<Self> {
        Self::open_tree(source.as_fd(), 0)
    }

    /// A bind mount of `source` and of every mount below it.
    pub fn bind_recursive(source: impl AsFd) -> Result<Self> {
        Self::open_tree(source.as_fd(), libc::AT_RECURSIVE)
    }

    fn open_tree(source: BorrowedFd<'_>, at: libc::c_int) -> Result<Self> {
        let flags = libc::OPEN_TREE_CLONE | libc::OPEN_TREE_CLOEXEC | (libc::AT_EMPTY_PATH | at) as u32;
        let source = source.as_raw_fd();
        // SAFETY: the path is a C string, and the call returns a new descriptor.
        unsafe { new_fd(libc::syscall(libc::SYS_open_tree, source, c"".as_ptr(), flags)) }
            .map(Self)
            .to("make a bind mount (open_tree)")
    }

    /// Mounts a new file system. An option is `key` or `key=value`; a device is `source=PATH`.
    pub fn new(fs_type: &str, options: &[&str], restrict: Restrict) -> Result<Self> {
        let action = format_args!("mount {fs_type}");
        let name = c_string(fs_type)?;
        // SAFETY: the name is a C string, and the call returns a new descriptor.
        let context =
            unsafe { new_fd(libc::syscall(libc::SYS_fsopen, name.as_ptr(), libc::FSOPEN_CLOEXEC)) }.to(action)?;
        let configure = |command: libc::c_uint, key: Option<CString>, value: Option<CString>| {
            let [key, value] = [&key, &value].map(|text| text.as_ref().map_or(ptr::null(), |text| text.as_ptr()));
            let fd = context.as_raw_fd();
            // SAFETY: each pointer is null or a C string.
            Errno::result(unsafe { libc::syscall(libc::SYS_fsconfig, fd, command, key, value, 0) })
        };
        for option in options {
            let (command, key, value) = match option.split_once('=') {
                Some((key, value)) => (libc::FSCONFIG_SET_STRING, key, Some(c_string(value)?)),
                None => (libc::FSCONFIG_SET_FLAG, *option, None),
            };
            configure(command, Some(c_string(key)?), value).to(format_args!("mount {fs_type} with {option:?}"))?;
        }
        configure(libc::FSCONFIG_CMD_CREATE, None, None).to(action)?;
        let (fd, flags) = (context.as_raw_fd(), libc::FSMOUNT_CLOEXEC);
        // SAFETY: the call takes no pointer and returns a new descriptor.
        unsafe { new_fd(libc::syscall(libc::SYS_fsmount, fd, flags, restrict.bits())) }.map(Self).to(action)
    }

    /// Shows a file stored with id N as owned by id N of `namespace`. Only before attaching.
    pub fn idmap(&self, namespace: &UserNs) -> Result<()> {
        let fd = namespace.as_fd().as_raw_fd() as u64;
        self.set(libc::MOUNT_ATTR_IDMAP, 0, fd).to("make an idmapped mount")
    }

    pub fn restrict(&self, restrict: Restrict) -> Result<()> {
        self.set(restrict.bits(), 0, 0).to("restrict a mount")
    }

    /// Stops mounts from propagating to and from the mount that this one was copied from.
    pub fn make_private(&self) -> Result<()> {
        self.set(0, libc::MS_PRIVATE, 0).to("make a mount private")
    }

    fn set(&self, attr_set: u64, propagation: u64, userns_fd: u64) -> nix::Result<()> {
        let attr = libc::mount_attr { attr_set, attr_clr: 0, propagation, userns_fd };
        let (fd, flags) = (self.0.as_raw_fd(), libc::AT_EMPTY_PATH | libc::AT_RECURSIVE);
        let size = size_of_val(&attr);
        // SAFETY: the path is a C string, and `attr` is as long as `size` says.
        let done = unsafe { libc::syscall(libc::SYS_mount_setattr, fd, c"".as_ptr(), flags, &attr, size) };
        Errno::result(done).map(drop)
    }

    /// Puts the mount on top of `target`. The descriptor still refers to the mount's root.
    pub fn attach(&self, target: impl AsFd) -> Result<()> {
        let (from, to) = (self.0.as_raw_fd(), target.as_fd().as_raw_fd());
        let flags = libc::MOVE_MOUNT_F_EMPTY_PATH | libc::MOVE_MOUNT_T_EMPTY_PATH;
        let empty = c"".as_ptr();
        // SAFETY: both paths are C strings.
        let done = unsafe { libc::syscall(libc::SYS_move_mount, from, empty, to, empty, flags) };
        Errno::result(done).map(drop).to("attach a mount")
    }
}

impl AsFd for Mount {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A mount that another process made. If it is none, the kernel refuses each operation.
impl From<OwnedFd> for Mount {
    fn from(fd: OwnedFd) -> Self {
        Self(fd)
    }
}

impl From<Mount> for OwnedFd {
    fn from(mount: Mount) -> Self {
        mount.0
    }
}

fn c_string(text: &str) -> Result<CString> {
    CString::new(text).map_err(|_| Error::new(format_args!("pass {text:?}"), Errno::EINVAL))
}

/// A line of mountinfo.
#[derive(Debug, PartialEq, Eq)]
pub struct MountInfo {
    /// What is mounted, within its file system. For a namespace, `user:[4026531837]` or the like.
    pub root: PathBuf,
    pub mount_point: PathBuf,
    pub fs_type: OsString,
}

impl MountInfo {
    /// The mounts that the process with this directory in /proc can see.
    pub fn read(proc_dir: &Path) -> Result<Vec<Self>> {
        let path = proc_dir.join("mountinfo");
        File::open(&path).and_then(Self::read_from).to(format_args!("read {}", path.display()))
    }

    pub(crate) fn read_from(mut mountinfo: File) -> io::Result<Vec<Self>> {
        let mut text = Vec::new();
        mountinfo.read_to_end(&mut text)?;
        Ok(text.split(|&byte| byte == b'\n').filter_map(Self::parse).collect())
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ');
        Some(Self {
            root: unescape(fields.nth(3)?).into(),
            mount_point: unescape(fields.next()?).into(),
            fs_type: unescape(fields.skip_while(|field| field != b"-").nth(1)?),
        })
    }
}

/// Undoes the kernel's `\040` escapes.
pub(crate) fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        let byte;
        (byte, field) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes),
        };
        bytes.push(byte);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_point_may_hold_any_byte() {
        let line = b"40 25 0:4 user:[4026532841] /a\\040b\\012\\134\xff rw shared:1 - nsfs nsfs rw";
        let mount = MountInfo::parse(line).unwrap();
        assert_eq!(mount.root, Path::new("user:[4026532841]"));
        assert_eq!(mount.mount_point.into_os_string().into_vec(), b"/a b\n\\\xff");
        assert_eq!(mount.fs_type, "nsfs");
    }
}
