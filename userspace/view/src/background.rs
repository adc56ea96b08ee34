//! A thread for the work that calls on the view, which the server's own thread could never answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{io, thread};

use fuser::ReplyStatfs;
use isons_sys::{heap, remount};
use rustix::fs::StatFs;
use rustix::io::Result;

use crate::Post;
use crate::disguise::Disguise;
use crate::server::tell_sizes;

/// How long after a lookup the kernel is made to give back the nodes that nobody uses. Each holds a descriptor, and
/// the blocks of a file that the container has deleted.
const PERIOD: Duration = Duration::from_secs(1);

/// For the server to hear which nodes those are.
const FORGETTING: Duration = Duration::from_millis(100);

pub(crate) struct BackgroundThread {
    jobs: Sender<Job>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    thread: AtomicU32,
    is_round_due: AtomicBool,
}

enum Job {
    Round,
    Statfs { caller: u32, sizes: Result<StatFs>, reply: ReplyStatfs },
}

impl BackgroundThread {
    /// `view` is the view's `st_dev`.
    pub(crate) fn start(post: Post, view: u64) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel();
        let shared = Arc::<Shared>::default();
        let theirs = shared.clone();
        thread::Builder::new().spawn(move || work(&queue, &theirs, Disguise::new(post, view)))?;
        Ok(Self { jobs, shared })
    }

    pub(crate) fn note_lookup(&self) {
        if !self.shared.is_round_due.swap(true, Ordering::Relaxed) {
            // The thread ends only when this is dropped.
            let _ = self.jobs.send(Job::Round);
        }
    }

    pub(crate) fn answer_statfs(&self, caller: u32, sizes: Result<StatFs>, reply: ReplyStatfs) {
        match caller == self.shared.thread.load(Ordering::Relaxed) {
            true => tell_sizes(sizes, reply),
            false => drop(self.jobs.send(Job::Statfs { caller, sizes, reply })),
        }
    }
}

/// While the view is idle, so is this.
fn work(queue: &Receiver<Job>, shared: &Shared, mut disguise: Disguise) {
    shared.thread.store(nix::unistd::gettid().as_raw().unsigned_abs(), Ordering::Relaxed);
    let mut round = Some(Instant::now() + PERIOD);
    loop {
        let job = match round {
            Some(due) => queue.recv_timeout(due.saturating_duration_since(Instant::now())),
            None => queue.recv().map_err(Into::into),
        };
        match job {
            Ok(Job::Round) => {}
            Ok(Job::Statfs { caller, sizes, reply }) => tell_sizes(disguise.meet(caller).and(sizes), reply),
            Err(RecvTimeoutError::Timeout) => {
                shared.is_round_due.store(false, Ordering::Relaxed);
                disguise.stop_waiting_for_the_gone();
                // If this fails, the nodes only stay for longer.
                let _ = disguise.view().map(remount::forget_cached_names);
                thread::sleep(FORGETTING);
                if !shared.is_round_due.load(Ordering::Relaxed) {
                    heap::rest();
                }
                round = None;
            }
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if round.is_none() && (disguise.is_worn() || shared.is_round_due.load(Ordering::Relaxed)) {
            round = Some(Instant::now() + PERIOD);
        }
    }
}
