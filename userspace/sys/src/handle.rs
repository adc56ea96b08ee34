//! Ways to a kernel object that need no path.

use std::ffi::c_int;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::sched::CloneFlags;

use crate::error::new_fd;
use crate::ns::{self, UserNs};
use crate::{Call, Result};

/// Opens a cgroup by its id, which is its directory's inode number. ESTALE once it is removed.
pub fn open_cgroup(hierarchy: impl AsFd, id: u64) -> Result<OwnedFd> {
    const FILEID_KERNFS: c_int = 0xfe;
    #[repr(C)]
    struct Handle(u32, c_int, u64);

    let handle = Handle(size_of::<u64>() as u32, FILEID_KERNFS, id);
    let (mount, flags) = (hierarchy.as_fd().as_raw_fd(), libc::O_DIRECTORY | libc::O_CLOEXEC);
    // SAFETY: the handle is as long as it says, and the call returns a new descriptor.
    unsafe { new_fd(libc::syscall(libc::SYS_open_by_handle_at, mount, &handle, flags)) }
        .to(format_args!("open cgroup {id}"))
}

/// The user namespace that owns a network namespace. `None` for any other descriptor.
pub fn network_owner(network: impl AsFd) -> Result<Option<UserNs>> {
    match ns::kind(network.as_fd()) {
        Ok(CloneFlags::CLONE_NEWNET) => UserNs::owning(network.as_fd()),
        _ => Ok(None),
    }
}
