//! Runs the parts of a test run side by side, one for each core, and prints what each took.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;
use std::{iter, panic, thread};

use super::Tally;
use super::tier::Tier;
use crate::heartbeat::{self, Work};
use crate::process;

/// Each guest can take 4 GiB.
const MOST_AT_ONCE: usize = 4;

/// When a part starts within its tier. What needs no further kernel comes first, so a run that is cut short has told most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    /// With no other part beside it. Kubernetes has time limits of its own, and an emulated node on a busy host misses them.
    Alone,
    /// These take longest, and must not be left for the end while the other cores idle.
    DebianGuests,
    Everyday,
    PatchedKernel,
    DebugKernel,
    LongTermKernel,
    OtherKernels,
}

/// A check, or a guest with its tests.
pub(super) struct Part<'a> {
    pub(super) label: String,
    pub(super) tier: Tier,
    pub(super) stage: Stage,
    /// Its argument says whether it has the terminal to itself.
    pub(super) run: Box<dyn Fn(bool) -> Tally + Sync + 'a>,
}

/// Runs `part`, and prints its time. That includes whatever it had to build or wait for.
pub(super) fn timed(label: &str, part: impl FnOnce() -> Tally) -> Tally {
    let _work = Work::start(label);
    let start = Instant::now();
    let tally = part();
    println!("--- {label} took {}", heartbeat::clock(start.elapsed()));
    heartbeat::shown();
    tally
}

pub(super) fn run(parts: Vec<Part<'_>>) -> Tally {
    run_on(process::jobs().min(MOST_AT_ONCE), parts)
}

fn run_on(workers: usize, mut parts: Vec<Part<'_>>) -> Tally {
    parts.sort_by_key(|part| (part.tier, part.stage));
    let ended = AtomicUsize::new(0);
    let run = |part: &Part<'_>, live| {
        let tally = timed(&part.label, || (part.run)(live));
        eprintln!("{} of {} parts are done", ended.fetch_add(1, Ordering::Relaxed) + 1, parts.len());
        tally
    };
    let run_side_by_side = |batch: &[Part<'_>]| -> Tally {
        let started = AtomicUsize::new(0);
        let work = || -> Tally {
            let queue = iter::from_fn(|| batch.get(started.fetch_add(1, Ordering::Relaxed)));
            queue.map(|part| run(part, batch.len() == 1)).sum()
        };
        thread::scope(|scope| {
            let workers = Vec::from_iter((0..workers).map(|_| scope.spawn(work)));
            workers.into_iter().map(|worker| worker.join().unwrap_or_else(|cause| panic::resume_unwind(cause))).sum()
        })
    };
    parts.chunk_by(|one, next| one.stage != Stage::Alone && next.stage != Stage::Alone).map(run_side_by_side).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failing(tier: Tier, stage: Stage, name: &str) -> Part<'_> {
        let run = Box::new(|_| Tally { failed: vec![name.into()], ..Tally::default() });
        Part { label: name.into(), tier, stage, run }
    }

    #[test]
    fn every_part_runs_once_whatever_fails_and_later_tiers_and_costly_kernels_come_last() {
        let parts = || {
            vec![
                failing(Tier::Full, Stage::PatchedKernel, "c"),
                failing(Tier::Full, Stage::DebianGuests, "b"),
                failing(Tier::Default, Stage::Everyday, "a"),
            ]
        };
        assert_eq!(run_on(1, parts()).failed, ["a", "b", "c"]);
        let mut side_by_side = run_on(4, parts()).failed;
        side_by_side.sort();
        assert_eq!(side_by_side, ["a", "b", "c"]);
    }

    #[test]
    fn nothing_runs_beside_a_part_that_must_be_alone() {
        let running = AtomicUsize::new(0);
        let part = |(tier, stage)| {
            let running = &running;
            let run = move |_| {
                let at_start = running.fetch_add(1, Ordering::SeqCst);
                thread::sleep(std::time::Duration::from_millis(20));
                let at_end = running.fetch_sub(1, Ordering::SeqCst) - 1;
                Tally { passed: usize::from(stage == Stage::Alone && at_start + at_end == 0), ..Tally::default() }
            };
            Part { label: String::new(), tier, stage, run: Box::new(run) }
        };
        let alone = (Tier::Full, Stage::Alone);
        let parts = [alone, (Tier::Default, Stage::Everyday), alone, (Tier::Full, Stage::OtherKernels)];
        assert_eq!(run_on(4, parts.map(part).into()).passed, 2);
    }
}
