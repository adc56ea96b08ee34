//! Who has made a request, and acting as that.
//!
//! A request has only a uid, a gid and a thread. That thread waits for the answer, so /proc has the rest.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::CString;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};

use isons_sys::credentials::{Credentials, set_capabilities};
use isons_sys::from_nix;
use isons_sys::inside;
use isons_sys::ns::UserNs;
use nix::libc;
use rustix::buffer::spare_capacity;
use rustix::io::{Errno, Result};

use crate::lock;

pub(crate) mod capability {
    const CHOWN: u64 = 1 << 0;
    pub(crate) const DAC_OVERRIDE: u64 = 1 << 1;
    pub(crate) const DAC_READ_SEARCH: u64 = 1 << 2;
    const FOWNER: u64 = 1 << 3;
    pub(crate) const FSETID: u64 = 1 << 4;
    /// It lets the server look at its callers, and means nothing to a file system that is relayed.
    pub(super) const SYS_PTRACE: u64 = 1 << 19;
    pub(crate) const SYS_ADMIN: u64 = 1 << 21;
    pub(crate) const SETFCAP: u64 = 1 << 31;
    /// Those that a caller has over an idmapped volume too.
    pub(super) const RELAYED: u64 = CHOWN | DAC_OVERRIDE | DAC_READ_SEARCH | FOWNER | FSETID | SETFCAP;
}

/// Threads are forgotten all at once when there are this many.
const REMEMBERED: usize = 512;

thread_local! {
    /// `None` if it is not known.
    static ASSUMED: RefCell<Option<Arc<Credentials>>> = const { RefCell::new(None) };
}

/// Makes this thread work as `who` from now on.
pub(crate) fn act_as(who: &Arc<Credentials>) -> Result<()> {
    if ASSUMED.take().is_none_or(|assumed| assumed != *who) {
        who.assume().map_err(from_nix)?;
    }
    ASSUMED.set(Some(who.clone()));
    Ok(())
}

pub(crate) fn act_as_root() -> Result<()> {
    act_as(&Arc::new(Credentials { capabilities: u64::MAX, ..Credentials::default() }))
}

/// Runs `job` as `who`, but with these capabilities.
pub(crate) fn with_capabilities<T>(who: &Arc<Credentials>, set: u64, job: impl FnOnce() -> Result<T>) -> Result<T> {
    act_as(who)?;
    let assumed = ASSUMED.take();
    set_capabilities(set).map_err(from_nix)?;
    let done = job();
    ASSUMED.set(set_capabilities(who.capabilities).ok().and(assumed));
    done
}

/// What a request says of its caller.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    pub(crate) thread: u32,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    /// As in [`Credentials`].
    pub(crate) is_whole: bool,
}

pub(crate) struct Callers {
    users: UserNs,
    /// An id that the container has on the host, with the right to pass the kernel's own checks. `None` if it is isolated.
    pub(crate) stranger: Option<Arc<Credentials>>,
    threads: Mutex<HashMap<u32, Thread>>,
}

struct Thread {
    /// Opened from inside, where it shows the ids inside.
    status: Arc<OwnedFd>,
    last: Arc<Credentials>,
}

impl Callers {
    pub(crate) fn new(users: UserNs) -> isons_sys::Result<Self> {
        let owner = users.owner()?.as_raw();
        let capabilities = capability::DAC_OVERRIDE | capability::SYS_PTRACE;
        let stranger = Credentials { uid: owner, gid: owner, capabilities, ..Credentials::default() };
        let stranger = (!users.is_isolated()?).then(|| stranger.into());
        Ok(Self { users, stranger, threads: Mutex::default() })
    }

    /// What [`Self::find`] has last said, which costs next to nothing. Groups and capabilities may have changed since.
    pub(crate) fn recall(&self, claim: Claim) -> Option<Arc<Credentials>> {
        let last = lock(&self.threads).get(&claim.thread)?.last.clone();
        ((last.uid, last.gid, last.is_whole) == (claim.uid, claim.gid, claim.is_whole)).then_some(last)
    }

    pub(crate) fn find(&self, claim: Claim) -> Result<Arc<Credentials>> {
        let known = lock(&self.threads).get(&claim.thread).map(|thread| thread.status.clone());
        // The file of a thread that has ended cannot be read, even if another has its number.
        let (text, status) = match known.and_then(|status| Some((read(&status).ok()?, status))) {
            Some(found) => found,
            None => {
                let status = self.open_status(claim.thread)?;
                (read(&status)?, status.into())
            }
        };
        let mut found = credentials(&text, claim).ok_or(Errno::ACCESS)?;
        // A namespace further inside has capabilities only over its own ids.
        if found.capabilities != 0 && !self.is_directly_inside(claim.thread)? {
            found.capabilities = 0;
        }
        found.capabilities |= capability::SYS_PTRACE;
        let last = Arc::new(found);
        let mut threads = lock(&self.threads);
        if threads.len() >= REMEMBERED {
            threads.clear();
        }
        threads.insert(claim.thread, Thread { status, last: last.clone() });
        Ok(last)
    }

    fn open_status(&self, thread: u32) -> Result<OwnedFd> {
        act_as_root()?;
        let path = CString::new(format!("/proc/{thread}/status")).map_err(|_| Errno::INVAL)?;
        inside::open(&self.users, &path).map_err(|_| Errno::ACCESS)
    }

    fn is_directly_inside(&self, thread: u32) -> Result<bool> {
        let link = rustix::fs::readlink(format!("/proc/{thread}/ns/user"), Vec::new()).map_err(|_| Errno::ACCESS)?;
        Ok(link.as_bytes() == format!("user:[{}]", self.users.inode()).as_bytes())
    }
}

/// Whether the thread has been sent SIGKILL, or is gone.
pub(crate) fn is_killed(thread: u32) -> bool {
    let Ok(status) = std::fs::read(format!("/proc/{thread}/status")) else { return true };
    ["SigPnd:", "ShdPnd:"].iter().filter_map(|name| mask(&status, name)).any(|set| set & 1 << (libc::SIGKILL - 1) != 0)
}

fn read(status: &OwnedFd) -> Result<Vec<u8>> {
    let mut capacity = 4096;
    loop {
        let mut text = Vec::with_capacity(capacity);
        if rustix::io::pread(status, spare_capacity(&mut text), 0)? < capacity {
            return Ok(text);
        }
        capacity *= 8;
    }
}

/// The kernel escapes a newline in the thread's name, so that no line is the caller's own.
fn field<'a>(status: &'a [u8], name: &str) -> Option<&'a str> {
    str::from_utf8(status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(name.as_bytes()))?).ok()
}

fn mask(status: &[u8], name: &str) -> Option<u64> {
    u64::from_str_radix(field(status, name)?.trim(), 16).ok()
}

/// The request's ids are not the thread's own under `access`, or under an overlay that another user has mounted.
fn credentials(status: &[u8], Claim { uid, gid, is_whole, .. }: Claim) -> Option<Credentials> {
    let numbers =
        |name| field(status, name)?.split_ascii_whitespace().map(|id| id.parse().ok()).collect::<Option<Vec<u32>>>();
    let [real, _, _, own]: [u32; 4] = numbers("Uid:")?.try_into().ok()?;
    let groups = if uid == own || uid == real { numbers("Groups:")? } else { Vec::new() };
    let capabilities = if uid == own { mask(status, "CapEff:")? & capability::RELAYED } else { 0 };
    Some(Credentials { uid, gid, groups, capabilities, is_whole })
}

#[cfg(test)]
mod tests {
    use super::*;

    const STATUS: &[u8] = b"Name:\t\xff\nUid:\t7\t0\t0\t0\nGroups:\t5 4000000000 \nCapEff:\t000001ffffffffff\n";

    fn claiming(uid: u32) -> (Vec<u32>, u64) {
        let found = credentials(STATUS, Claim { thread: 1, uid, gid: 0, is_whole: false }).unwrap();
        (found.groups, found.capabilities)
    }

    #[test]
    fn a_caller_keeps_its_groups_and_only_the_capabilities_over_files() {
        assert_eq!(claiming(0), (vec![5, 4_000_000_000], 0x8000_001f));
    }

    #[test]
    fn a_request_under_another_uid_borrows_nothing_from_its_thread() {
        assert_eq!(claiming(7), (vec![5, 4_000_000_000], 0));
        assert_eq!(claiming(8), (vec![], 0));
    }
}
