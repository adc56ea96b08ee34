//! FUSE connections that belong to a user namespace, and their backing files.

use std::ffi::CString;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};
use rustix::fs::{Mode, OFlags, open};
use rustix::mount::{self as api, FsMountFlags, FsOpenFlags, MountAttrFlags};

use crate::error::to_nix;
use crate::mount::Mount;
use crate::ns::UserNs;
use crate::vm_child::run;
use crate::{Call, Result};

/// Makes FUSE file systems whose ids are those inside a user namespace, and which only processes in it can use.
pub struct Mounter {
    users: UserNs,
    /// Whoever mounts must be in a mount namespace that its user namespace owns.
    mounts: OwnedFd,
}

impl Mounter {
    /// It holds a copy of the caller's mounts.
    pub fn new(users: &UserNs) -> Result<Self> {
        let mut mounts = None;
        let mut task = || {
            setns(users, CloneFlags::CLONE_NEWUSER)?;
            unshare(CloneFlags::CLONE_NEWNS)?;
            mounts = Some(open(c"/proc/self/ns/mnt", OFlags::CLOEXEC, Mode::empty()).map_err(to_nix)?);
            Ok(())
        };
        let action = "make a mount namespace for FUSE";
        // SAFETY: the task makes only system calls.
        unsafe { run(libc::CLONE_FILES, &mut task) }.to(action)?;
        Ok(Self { users: users.try_clone()?, mounts: mounts.ok_or(Errno::EBADF).to(action)? })
    }

    /// Returns the device, which never blocks, and a mount with the `MOUNT_ATTR_*` flags `attributes`. An option is
    /// `key` or `key=value`.
    pub fn mount(&self, options: &[&str], attributes: u64) -> Result<(OwnedFd, Mount)> {
        let action = "mount fuse in the user namespace";
        let mut device = None;
        let mut task = || {
            setns(&self.users, CloneFlags::CLONE_NEWUSER)?;
            let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC;
            device = Some(open(c"/dev/fuse", flags, Mode::empty()).map_err(to_nix)?);
            Ok(())
        };
        // SAFETY: the task makes only system calls.
        unsafe { run(libc::CLONE_FILES, &mut task) }.to("open /dev/fuse, which the kernel's module `fuse` provides")?;
        let device = device.ok_or(Errno::EBADF).to(action)?;

        let descriptor = format!("fd={}", device.as_raw_fd());
        let parse = |option: &str| {
            let (key, value) = option.split_once('=').unwrap_or((option, ""));
            CString::new(key).ok().zip(CString::new(value).ok())
        };
        let options: Option<Vec<_>> = options.iter().copied().chain([descriptor.as_str()]).map(parse).collect();
        let options = options.ok_or(Errno::EINVAL).to(action)?;
        let mut mount = None;
        let mut task = || {
            setns(&self.users, CloneFlags::CLONE_NEWUSER)?;
            setns(&self.mounts, CloneFlags::CLONE_NEWNS)?;
            mount = Some(create(&options, attributes).map_err(to_nix)?);
            Ok(())
        };
        // SAFETY: the task makes only system calls, on strings that are ready.
        unsafe { run(libc::CLONE_FILES, &mut task) }.to(action)?;
        Ok((device, mount.ok_or(Errno::EBADF).to(action)?.into()))
    }
}

fn create(options: &[(CString, CString)], attributes: u64) -> rustix::io::Result<OwnedFd> {
    let context = api::fsopen(c"fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
    for (key, value) in options {
        match value.is_empty() {
            true => api::fsconfig_set_flag(&context, key.as_c_str()),
            false => api::fsconfig_set_string(&context, key.as_c_str(), value.as_c_str()),
        }?;
    }
    api::fsconfig_create(&context)?;
    api::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::from_bits_retain(attributes as u32))
}

/// The kernel's `struct fuse_backing_map`.
#[repr(C)]
struct BackingMap {
    fd: i32,
    flags: u32,
    padding: u64,
}

const IOCTL_MAGIC: u8 = 229;

/// Registers `file` for passthrough, and returns its id. The kernel will use it with the calling thread's credentials,
/// which must have `CAP_SYS_ADMIN`.
pub fn open_backing(device: impl AsFd, file: impl AsFd) -> nix::Result<u32> {
    let map = BackingMap { fd: file.as_fd().as_raw_fd(), flags: 0, padding: 0 };
    let request = nix::request_code_write!(IOCTL_MAGIC, 1, size_of::<BackingMap>());
    // SAFETY: the request reads one map.
    Errno::result(unsafe { libc::ioctl(device.as_fd().as_raw_fd(), request, &raw const map) }).map(i32::unsigned_abs)
}

/// Undoes [`open_backing`]. Files that are open already go on passing through.
pub fn close_backing(device: impl AsFd, id: u32) -> nix::Result<()> {
    let request = nix::request_code_write!(IOCTL_MAGIC, 2, size_of::<u32>());
    // SAFETY: the request reads one id.
    Errno::result(unsafe { libc::ioctl(device.as_fd().as_raw_fd(), request, &raw const id) }).map(drop)
}
