//! FIFOs and sockets in a volume.
//!
//! The kernel opens and connects these on its own, so they join only the processes that use this very mount. All that
//! the server hears of that is the lookup.

use std::ffi::CStr;

use nix::libc;
use rustix::fs::{self, Access, AtFlags, FileType, OFlags, Statx};
use rustix::io::{Errno, Result};

use crate::callers::act_as_root;
use crate::lock;
use crate::nodes::Identity;
use crate::volume::Call;

impl Call<'_> {
    /// Fails a lookup that would open a FIFO whose other end may be elsewhere, or reach one or a socket without the right.
    pub(crate) fn guard_fifo_or_socket(&self, name: &CStr, status: &Statx) -> Result<()> {
        let identity = Identity::of(status);
        if !matches!(identity.kind(), FileType::Fifo | FileType::Socket) {
            return Ok(());
        }
        act_as_root()?;
        let Some(access) = system_call(self.header.thread).and_then(|line| wanted_access(&line)) else { return Ok(()) };
        self.enter()?;
        fs::accessat(self.directory()?, name, access, AtFlags::EACCESS | AtFlags::SYMLINK_NOFOLLOW)?;
        match identity.kind() == FileType::Fifo && !lock(&self.volume.fifos).contains(&identity) {
            true => Err(Errno::OPNOTSUPP),
            false => Ok(()),
        }
    }
}

/// The kernel names a thread's call once that has gone to sleep.
fn system_call(thread: u32) -> Option<String> {
    for _ in 0..1000 {
        match std::fs::read_to_string(format!("/proc/{thread}/syscall")).ok()? {
            line if line.starts_with("running") => std::thread::sleep(std::time::Duration::from_millis(1)),
            line => return Some(line),
        }
    }
    None
}

/// `None` unless `line` is that of a call that opens or connects.
fn wanted_access(line: &str) -> Option<Access> {
    let words: Vec<_> = line.split(' ').collect();
    let argument = |index: usize| u64::from_str_radix(words.get(index + 1)?.strip_prefix("0x")?, 16).ok();
    let flags = match words.first()?.parse().ok()? {
        libc::SYS_connect | libc::SYS_sendto | libc::SYS_sendmsg | libc::SYS_sendmmsg => return Some(Access::WRITE_OK),
        // Its flags are in the caller's memory.
        libc::SYS_openat2 => return Some(Access::READ_OK | Access::WRITE_OK),
        libc::SYS_openat => argument(2)?,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_open => argument(1)?,
        #[cfg(target_arch = "x86_64")]
        libc::SYS_creat => return Some(Access::WRITE_OK),
        _ => return None,
    };
    let flags = OFlags::from_bits_retain(flags as u32);
    match flags & OFlags::ACCMODE {
        _ if flags.intersects(OFlags::PATH | OFlags::DIRECTORY) => None,
        OFlags::RDONLY => Some(Access::READ_OK),
        OFlags::WRONLY => Some(Access::WRITE_OK),
        _ => Some(Access::READ_OK | Access::WRITE_OK),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_call_that_opens_or_connects_wants_access() {
        let wanted = |number, flags: i32| wanted_access(&format!("{number} 0xffffff9c 0x1000 {flags:#x} 0x0"));
        assert_eq!(wanted(libc::SYS_openat, libc::O_WRONLY | libc::O_CREAT), Some(Access::WRITE_OK));
        assert_eq!(wanted(libc::SYS_connect, 0), Some(Access::WRITE_OK));
        assert_eq!(wanted(libc::SYS_openat, libc::O_PATH), None);
        assert_eq!(wanted(libc::SYS_statx, 0), None);
    }
}
