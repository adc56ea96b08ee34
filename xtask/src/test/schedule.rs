//! Runs the parts of a test run side by side, one for each core.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::{iter, panic, thread};

use super::Tally;
use crate::process;

/// Each guest can take 4 GiB.
const MOST_AT_ONCE: usize = 4;

/// When a part starts. What needs no further kernel comes first, so that a run which is cut short has told most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    /// These take longest, and must not be left for the end while the other cores idle.
    DebianGuests,
    Everyday,
    DebugKernel,
    LongTermKernel,
    Arm64,
    OtherKernels,
    /// With nothing beside it. Kubernetes has time limits of its own, and an emulated node on a busy host misses them.
    Alone,
}

/// A check, or a guest with its tests.
pub(super) struct Part<'a> {
    pub(super) stage: Stage,
    /// Its argument says whether it has the terminal to itself.
    pub(super) run: Box<dyn Fn(bool) -> Tally + Sync + 'a>,
}

pub(super) fn run(parts: Vec<Part<'_>>) -> Tally {
    run_on(process::jobs().min(MOST_AT_ONCE), parts)
}

fn run_on(workers: usize, mut parts: Vec<Part<'_>>) -> Tally {
    parts.sort_by_key(|part| part.stage);
    let (shared, alone) = parts.split_at(parts.partition_point(|part| part.stage < Stage::Alone));
    let (started, ended) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let run = |part: &Part<'_>, live| {
        let tally = (part.run)(live);
        eprintln!("{} of {} parts are done", ended.fetch_add(1, Ordering::Relaxed) + 1, parts.len());
        tally
    };
    let work = || -> Tally {
        let queue = iter::from_fn(|| shared.get(started.fetch_add(1, Ordering::Relaxed)));
        queue.map(|part| run(part, shared.len() == 1)).sum()
    };
    let mut tally: Tally = thread::scope(|scope| {
        let workers = Vec::from_iter((0..workers).map(|_| scope.spawn(work)));
        workers.into_iter().map(|worker| worker.join().unwrap_or_else(|cause| panic::resume_unwind(cause))).sum()
    });
    tally += alone.iter().map(|part| run(part, true)).sum();
    tally
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failing(stage: Stage, name: &str) -> Part<'_> {
        Part { stage, run: Box::new(|_| Tally { failed: vec![name.into()], ..Tally::default() }) }
    }

    #[test]
    fn every_part_runs_once_whatever_fails_and_the_costly_kernels_come_last() {
        let parts =
            || vec![failing(Stage::OtherKernels, "c"), failing(Stage::Everyday, "a"), failing(Stage::Everyday, "b")];
        assert_eq!(run_on(1, parts()).failed, ["a", "b", "c"]);
        let mut side_by_side = run_on(4, parts()).failed;
        side_by_side.sort();
        assert_eq!(side_by_side, ["a", "b", "c"]);
    }

    #[test]
    fn a_part_that_must_be_alone_starts_when_all_others_have_ended() {
        let ended = AtomicUsize::new(0);
        let part = |stage| {
            let ended = &ended;
            let run = move |_| {
                thread::sleep(std::time::Duration::from_millis(if stage == Stage::Alone { 0 } else { 20 }));
                let before = ended.fetch_add(1, Ordering::Relaxed);
                Tally { passed: if stage == Stage::Alone { before } else { 0 }, ..Tally::default() }
            };
            Part { stage, run: Box::new(run) }
        };
        assert_eq!(run_on(4, [Stage::Alone, Stage::Everyday, Stage::OtherKernels].map(part).into()).passed, 2);
    }
}
