//! The requests that are being served, and what becomes of one whose caller gets a signal.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Condvar, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use isons_sys::interrupt;
use nix::unistd::{Pid, gettid};
use rustix::io::{Errno, Result};

use crate::callers::is_killed;
use crate::lock;
use crate::wire::{InHeader, opcode};

/// Each takes a thread, and some must be left for those who would unlock.
const MOST_WAITING: usize = 1024;

/// How long a caller that was killed still waits for the volume's server.
const GRACE: Duration = Duration::from_secs(2);

static WAITING: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub(crate) struct Pending {
    requests: Mutex<HashMap<u64, Request>>,
    on_release: Condvar,
}

struct Request {
    caller: u32,
    is_release: bool,
    /// The thread that waits for a lock on its behalf.
    waiter: Option<Pid>,
}

impl Pending {
    pub(crate) fn begin(&self, header: &InHeader) {
        let request = Request { caller: header.thread, is_release: header.opcode == opcode::RELEASE, waiter: None };
        lock(&self.requests).insert(header.unique, request);
    }

    pub(crate) fn end(&self, unique: u64) {
        if lock(&self.requests).remove(&unique).is_some_and(|request| request.is_release) {
            self.on_release.notify_all();
        }
    }

    /// The kernel does not wait for a release, but its caller counts on the file being closed and unlocked.
    pub(crate) fn await_releases(&self) {
        let requests = lock(&self.requests);
        let earlier: Vec<_> = requests.iter().filter(|(_, it)| it.is_release).map(|(unique, _)| *unique).collect();
        drop(self.on_release.wait_while(requests, |requests| earlier.iter().any(|it| requests.contains_key(it))));
    }

    /// Runs a `job` that may wait for ever, and fails with EINTR if the caller gets a signal meanwhile.
    pub(crate) fn wait(&self, unique: u64, job: impl FnOnce() -> Result<()>) -> Result<()> {
        let note = |waiter| lock(&self.requests).get_mut(&unique).map(|request| request.waiter = waiter);
        note(Some(gettid()));
        let done = if WAITING.fetch_add(1, Ordering::Relaxed) < MOST_WAITING { job() } else { Err(Errno::NOLCK) };
        WAITING.fetch_sub(1, Ordering::Relaxed);
        note(None);
        done
    }

    /// Stays with a request whose caller has had a signal, until it is over. Returns true sooner if the caller is to be
    /// let go: the kernel keeps even one that was killed until it has its answer, and a dead server gives none.
    pub(crate) fn interrupt(&self, unique: u64) -> bool {
        let start = Instant::now();
        loop {
            let requests = lock(&self.requests);
            let Some(&Request { caller, waiter, .. }) = requests.get(&unique) else { return false };
            // It may not be in its call yet, so this is repeated.
            waiter.into_iter().for_each(interrupt::send);
            drop(requests);
            if start.elapsed() > GRACE && is_killed(caller) {
                return true;
            }
            thread::sleep((start.elapsed() / 4).clamp(Duration::from_millis(1), Duration::from_millis(500)));
        }
    }
}
