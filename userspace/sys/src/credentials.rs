//! Working on files as somebody else, on one thread of many.
//!
//! The C library's wrappers would change every thread, so these are raw system calls.

use nix::errno::Errno;
use nix::unistd::{setfsgid, setfsuid};

/// Who a thread is to a file system.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Credentials {
    /// The file system uid.
    pub uid: u32,
    /// The file system gid.
    pub gid: u32,
    /// The supplementary groups.
    pub groups: Vec<u32>,
    /// The effective capabilities, a bit for each.
    pub capabilities: u64,
    /// Whether the real, effective and saved ids are these too. Otherwise they are root's.
    pub is_whole: bool,
}

/// The kernel's `struct __user_cap_data_struct`, which holds 32 capabilities.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Sets {
    effective: u32,
    permitted: u32,
    inheritable: u32,
}

/// Lets this thread, and those that it starts, keep their capabilities under any id. Needs root.
pub fn keep_capabilities() -> nix::Result<()> {
    // SAFETY: the request takes no pointer.
    let done = unsafe { libc::prctl(libc::PR_SET_SECUREBITS, libc::SECBIT_NO_SETUID_FIXUP as libc::c_ulong) };
    Errno::result(done).map(drop)
}

impl Credentials {
    /// Makes the calling thread this one, after [`keep_capabilities`]. After an error it may be anybody.
    pub fn assume(&self) -> nix::Result<()> {
        set_capabilities(u64::MAX)?;
        let (uid, gid) = if self.is_whole { (self.uid, self.gid) } else { (0, 0) };
        // SAFETY: the list is as long as the call is told, and the others take no pointer.
        unsafe {
            Errno::result(libc::syscall(libc::SYS_setgroups, self.groups.len(), self.groups.as_ptr()))?;
            Errno::result(libc::syscall(libc::SYS_setresgid, gid, gid, gid))?;
            Errno::result(libc::syscall(libc::SYS_setresuid, uid, uid, uid))?;
        }
        // These calls report no error, but return the id that they found.
        setfsgid(self.gid.into());
        setfsuid(self.uid.into());
        if setfsgid(self.gid.into()).as_raw() != self.gid || setfsuid(self.uid.into()).as_raw() != self.uid {
            return Err(Errno::EPERM);
        }
        set_capabilities(self.capabilities)
    }
}

/// Makes those of `wanted` effective that the thread is permitted, and no other.
pub fn set_capabilities(wanted: u64) -> nix::Result<()> {
    let mut halves = [Sets::default(); 2];
    exchange(libc::SYS_capget, &mut halves)?;
    halves[0].effective = halves[0].permitted & wanted as u32;
    halves[1].effective = halves[1].permitted & (wanted >> 32) as u32;
    exchange(libc::SYS_capset, &mut halves)
}

/// Whether this thread has a capability, given by its number, in its own user namespace.
pub fn has_capability(capability: u8) -> bool {
    let mut halves = [Sets::default(); 2];
    exchange(libc::SYS_capget, &mut halves).is_ok()
        && halves[usize::from(capability / 32)].effective >> (capability % 32) & 1 == 1
}

/// `call` is `capget` or `capset`.
fn exchange(call: libc::c_long, halves: &mut [Sets; 2]) -> nix::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    let mut header = [VERSION_3, 0];
    // SAFETY: in this version both take a header of two words, and two sets.
    Errno::result(unsafe { libc::syscall(call, &raw mut header, halves.as_mut_ptr()) }).map(drop)
}
