//! Locks, which are taken on the volume's own file.
//!
//! `flock` goes to the open file itself. The record locks of one process would merge with every other's here, so each
//! owner gets an open file of its own, and holds them as that file's.

use std::collections::HashMap;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use isons_sys::from_nix;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use rustix::fs::{self, FlockOperation, OFlags};
use rustix::io::{Errno, Result};

use crate::callers::{capability, with_capabilities};
use crate::lock;
use crate::nodes::Identity;
use crate::opening::{Opened, reopen};
use crate::volume::{Call, last_status};
use crate::wire::{LOCK_IS_FLOCK, Lock, LockIn};

/// The last byte of a lock that runs to the end of the file.
const END: u64 = i64::MAX as u64;

const EVERYTHING: Lock = Lock { start: 0, end: END, kind: libc::F_UNLCK, pid: 0 };

/// As far as the kernel follows a chain of waiting processes.
const LONGEST_CHAIN: usize = 10;

/// A file, and the kernel's number for a process, or for an open file that holds locks as its own.
type Key = (Identity, u64);

#[derive(Clone)]
struct Holder {
    file: Arc<OwnedFd>,
    is_writable: bool,
    /// The file through which it has last locked.
    through: Arc<Opened>,
    pid: u32,
}

#[derive(Default)]
pub(crate) struct Locks {
    holders: Mutex<HashMap<Key, Holder>>,
    /// What each owner waits for.
    waiting: Mutex<HashMap<u64, (Identity, Lock)>>,
}

impl Locks {
    /// A process loses its locks on a file when it closes any descriptor of that.
    pub(crate) fn drop_owner(&self, opened: &Opened, owner: u64) {
        let has_any = !lock(&self.holders).is_empty();
        let Some(identity) = has_any.then(|| identify(opened).ok()).flatten() else { return };
        let is_waiting = lock(&self.waiting).get(&owner).is_some_and(|(awaited, _)| *awaited == identity);
        let mut holders = lock(&self.holders);
        let holder =
            if is_waiting { holders.get(&(identity, owner)).cloned() } else { holders.remove(&(identity, owner)) };
        drop(holders);
        holder.iter().for_each(Holder::unlock);
    }

    /// The kernel says nothing else when an open file that holds locks as its own goes.
    pub(crate) fn release(&self, opened: &Arc<Opened>) {
        let gone: Vec<_> = lock(&self.holders).extract_if(|_, it| Arc::ptr_eq(&it.through, opened)).collect();
        gone.iter().for_each(|(_, holder)| holder.unlock());
        // As a backing file it may stay open for others.
        if opened.has_flocked.load(Ordering::Relaxed) {
            let _ = fs::flock(&opened.file, FlockOperation::Unlock);
        }
    }

    /// The other owners in this container that hold a lock in the way of `wanted`, each with its pid and that lock.
    fn conflicting(&self, (identity, owner): Key, wanted: Lock) -> Vec<(u64, Lock)> {
        let is_other = |(key, _): &(&Key, &Holder)| key.0 == identity && key.1 != owner;
        let others: Vec<_> = lock(&self.holders).iter().filter(is_other).map(|(key, it)| (key.1, it.clone())).collect();
        let in_the_way = |(owner, holder): (u64, Holder)| {
            let held = held_by(&holder.file).ok()?.into_iter().find(|held| conflicts(held, &wanted))?;
            Some((owner, Lock { pid: holder.pid, ..held }))
        };
        others.into_iter().filter_map(in_the_way).collect()
    }

    /// The kernel looks for no deadlock among the locks of open files.
    fn would_deadlock(&self, (identity, owner): Key, wanted: Lock) -> bool {
        let mut waiters = vec![((identity, owner), wanted)];
        for _ in 0..LONGEST_CHAIN {
            let blockers = waiters.iter().flat_map(|(key, wanted)| self.conflicting(*key, *wanted));
            let blockers: std::collections::BTreeSet<_> = blockers.map(|(blocker, _)| blocker).collect();
            if blockers.contains(&owner) {
                return true;
            }
            let waiting = lock(&self.waiting);
            let wait_of = |blocker| waiting.get(&blocker).map(|(identity, wanted)| ((*identity, blocker), *wanted));
            waiters = blockers.into_iter().filter_map(wait_of).collect();
        }
        false
    }
}

impl Holder {
    /// Closing is not enough while another thread has the file. If the server cannot be told, it ends the lock itself.
    fn unlock(&self) {
        let _ = set(&self.file, EVERYTHING, false);
    }
}

impl Call<'_> {
    pub(crate) fn test_lock(&self, wanted: LockIn) -> Result<Lock> {
        self.volume.pending.await_releases();
        let opened = self.volume.enter(wanted.handle)?;
        let key = (identify(&opened)?, wanted.owner);
        if let Some((_, held)) = self.volume.locks.conflicting(key, wanted.lock).pop() {
            return Ok(held);
        }
        let own = lock(&self.volume.locks.holders).get(&key).map(|holder| holder.file.clone());
        let mut found = record(wanted.lock);
        fcntl(own.as_ref().unwrap_or(&opened.file), FcntlArg::F_OFD_GETLK(&mut found)).map_err(from_nix)?;
        let start = found.l_start.cast_unsigned();
        let end = if found.l_len == 0 { END } else { start + found.l_len.cast_unsigned() - 1 };
        // The holder is outside the container, where its pid means nothing.
        Ok(Lock { start, end, kind: found.l_type.into(), pid: 0 })
    }

    pub(crate) fn set_lock(&self, wanted: LockIn, may_wait: bool) -> Result<()> {
        self.volume.pending.await_releases();
        let opened = self.volume.enter(wanted.handle)?;
        if wanted.flags & LOCK_IS_FLOCK != 0 {
            opened.has_flocked.store(true, Ordering::Relaxed);
            return self.flock(&opened.file, wanted.lock.kind, may_wait);
        }
        let locks = &self.volume.locks;
        let key = (identify(&opened)?, wanted.owner);
        if wanted.lock.kind == libc::F_UNLCK {
            let holder = lock(&locks.holders).get(&key).cloned();
            return holder.map_or(Ok(()), |holder| set(&holder.file, wanted.lock, false));
        }
        let file = self.holding_file(key, &opened, wanted.lock)?;
        match set(&file, wanted.lock, false) {
            Err(Errno::AGAIN | Errno::ACCESS) if may_wait => {}
            done => return done,
        }
        lock(&locks.waiting).insert(wanted.owner, (key.0, wanted.lock));
        let done = match locks.would_deadlock(key, wanted.lock) {
            true => Err(Errno::DEADLK),
            false => self.volume.pending.wait(self.header.unique, || set(&file, wanted.lock, true)),
        };
        lock(&locks.waiting).remove(&wanted.owner);
        done
    }

    fn flock(&self, file: &OwnedFd, kind: i32, may_wait: bool) -> Result<()> {
        let (at_once, waiting) = match kind {
            libc::F_RDLCK => (FlockOperation::NonBlockingLockShared, FlockOperation::LockShared),
            libc::F_WRLCK => (FlockOperation::NonBlockingLockExclusive, FlockOperation::LockExclusive),
            _ => return fs::flock(file, FlockOperation::Unlock),
        };
        match fs::flock(file, at_once) {
            Err(Errno::AGAIN) if may_wait => self.volume.pending.wait(self.header.unique, || fs::flock(file, waiting)),
            done => done,
        }
    }

    /// The owner's own open file, fit for a lock like `wanted`.
    fn holding_file(&self, key: Key, opened: &Arc<Opened>, wanted: Lock) -> Result<Arc<OwnedFd>> {
        let holders = &self.volume.locks.holders;
        let before = lock(holders).get(&key).cloned();
        let (file, is_writable) = match &before {
            Some(holder) if holder.is_writable || wanted.kind == libc::F_RDLCK => {
                (holder.file.clone(), holder.is_writable)
            }
            _ => self.open_for_locks(opened)?,
        };
        let replaced = before.filter(|holder| !Arc::ptr_eq(&holder.file, &file));
        if let Some(reader) = &replaced {
            // These are all read locks, which two files can hold at once.
            held_by(&reader.file)?.into_iter().try_for_each(|held| set(&file, held, false))?;
            reader.unlock();
        }
        let holder = Holder { file, is_writable, through: opened.clone(), pid: wanted.pid };
        let mut holders = lock(holders);
        // Another thread of the owner's may have come first.
        let kept = holders.get(&key).filter(|other| replaced.is_none() && other.is_writable >= is_writable);
        let holder =
            kept.map_or(holder.clone(), |it| Holder { file: it.file.clone(), is_writable: it.is_writable, ..holder });
        holders.insert(key, holder.clone());
        Ok(holder.file)
    }

    /// With whether it is writable. Only locks are taken through it, which `opened` has the right to.
    fn open_for_locks(&self, opened: &Opened) -> Result<(Arc<OwnedFd>, bool)> {
        let is_writable = *lock(&opened.flags) & OFlags::ACCMODE != OFlags::RDONLY;
        let flags = if is_writable { OFlags::RDWR } else { OFlags::RDONLY };
        let again = with_capabilities(&opened.opener, capability::DAC_OVERRIDE, || reopen(&opened.file, flags));
        let is_lent = || lock(&self.volume.locks.holders).values().any(|it| Arc::ptr_eq(&it.file, &opened.file));
        match again {
            Ok(file) => Ok((file.into(), is_writable)),
            // A server goes by the file's present mode. Then one owner can have the open file itself.
            Err(_) if !is_lent() => Ok((opened.file.clone(), is_writable)),
            Err(_) => Err(Errno::NOLCK),
        }
    }
}

fn identify(opened: &Opened) -> Result<Identity> {
    last_status(&opened.file).map(|status| Identity::of(&status))
}

fn record(Lock { start, end, kind, .. }: Lock) -> libc::flock {
    let length = if end >= END { 0 } else { end.saturating_sub(start) + 1 };
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: start.cast_signed(),
        l_len: length.cast_signed(),
        l_pid: 0,
    }
}

fn set(file: &OwnedFd, wanted: Lock, may_wait: bool) -> Result<()> {
    let record = record(wanted);
    let command = if may_wait { FcntlArg::F_OFD_SETLKW(&record) } else { FcntlArg::F_OFD_SETLK(&record) };
    fcntl(file, command).map(drop).map_err(from_nix)
}

fn conflicts(one: &Lock, other: &Lock) -> bool {
    one.start <= other.end && other.start <= one.end && (one.kind == libc::F_WRLCK || other.kind == libc::F_WRLCK)
}

/// The record locks of an open file.
fn held_by(file: &OwnedFd) -> Result<Vec<Lock>> {
    let text = std::fs::read_to_string(format!("/proc/thread-self/fdinfo/{}", file.as_raw_fd()));
    Ok(text.map_err(|_| Errno::NOLCK)?.lines().filter_map(parse).collect())
}

fn parse(line: &str) -> Option<Lock> {
    let words: Vec<_> = line.split_ascii_whitespace().collect();
    // NFS calls them all POSIX.
    let ["lock:", _, "OFDLCK" | "POSIX", _, kind, _, _, start, end] = words[..] else { return None };
    let kind = if kind == "WRITE" { libc::F_WRLCK } else { libc::F_RDLCK };
    Some(Lock { start: start.parse().ok()?, end: end.parse().unwrap_or(END), kind, pid: 0 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_locks_of_an_open_file_are_read_back_from_the_kernel() {
        let file = fs::memfd_create("locked", fs::MemfdFlags::CLOEXEC).unwrap();
        set(&file, Lock { start: 3, end: 9, kind: libc::F_WRLCK, pid: 0 }, false).unwrap();
        set(&file, Lock { start: 20, end: END, kind: libc::F_RDLCK, pid: 0 }, false).unwrap();
        let held = held_by(&file).unwrap();
        let spans: Vec<_> = held.iter().map(|it| (it.start, it.end, it.kind)).collect();
        assert_eq!(spans, [(3, 9, libc::F_WRLCK), (20, END, libc::F_RDLCK)]);
        let reader = Lock { start: 9, end: 30, kind: libc::F_RDLCK, pid: 0 };
        assert!(conflicts(&held[0], &reader) && !conflicts(&held[1], &reader));
    }
}
