//! A busy CPU, on which a writer with a higher priority preempts its neighbours wherever they are.

use std::fs::File;
use std::thread;
use std::time::Duration;

use isons_tests::{become_user, in_child};
use nix::errno::Errno;
use nix::sched::{CloneFlags, CpuSet, sched_setaffinity, unshare};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork};

use crate::fixture::{Rule, Verdict, fresh, holding, range};

with_and_without_the_rule! {
    cases => no_neighbour_changes_a_verdict,
    cases => a_burst_of_long_maps_is_recorded_without_a_pause,
}

use crate::load as cases;

const NEIGHBOURS: usize = 4;
const LONG: u32 = 240;

/// An ordinary user's process that loops on a malformed write.
struct Neighbour(Pid);

impl Neighbour {
    fn start() -> Self {
        // SAFETY: tests run one at a time, so no other thread holds a lock that the child needs.
        if let ForkResult::Parent { child } = unsafe { fork() }.unwrap() {
            return Self(child);
        }
        become_user(1000);
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
        unshare(CloneFlags::CLONE_NEWUSER).unwrap();
        let files = ["uid_map", "gid_map"].map(|map| File::options().write(true).open(format!("/proc/self/{map}")));
        let files = files.map(Result::unwrap);
        let text = format!("{:>4000}", "x");
        loop {
            for file in &files {
                assert_eq!(nix::unistd::write(file, text.as_bytes()), Err(Errno::EINVAL));
            }
        }
    }
}

impl Drop for Neighbour {
    fn drop(&mut self) {
        kill(self.0, Signal::SIGKILL).unwrap();
        assert!(matches!(waitpid(self.0, None), Ok(nix::sys::wait::WaitStatus::Signaled(..))), "a neighbour gave up");
    }
}

fn keep_to_one_cpu() {
    let mut cpu = CpuSet::new();
    cpu.set(0).and_then(|()| sched_setaffinity(Pid::from_raw(0), &cpu)).unwrap();
}

/// On PREEMPT_RT, this priority also keeps out the thread that refills eBPF's allocator.
fn outrank_everyone() {
    // SAFETY: the parameter is a live struct.
    Errno::result(unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &libc::sched_param { sched_priority: 60 }) })
        .unwrap();
}

/// Writes the uids of a new namespace after `pause`. The namespace lives as long as the file.
fn write(text: &str, pause: Duration) -> (Verdict, File) {
    let write = |process: &std::path::Path| {
        let file = File::options().write(true).open(process.join("uid_map")).unwrap();
        thread::sleep(pause);
        (nix::unistd::write(&file, text.as_bytes()).map(drop), file)
    };
    isons_sys::unmapped_ns::with_proc_dir(write).unwrap()
}

/// Single ids, far enough apart for each to need several entries of the index, and then the id `last`.
fn long_map(start: u32, last: u32) -> String {
    let ids = (0..LONG - 1).map(|line| start + 1 + 400 * line).chain([last]);
    ids.enumerate().map(|(line, id)| format!("{line} {id} 1\n")).collect()
}

fn no_neighbour_changes_a_verdict(rule: Rule) {
    let held = fresh();
    let free = fresh();
    let spare = fresh();
    let _holder = holding(held, 100);
    let rounds = if rule == Rule::On { 500 } else { 10 };
    in_child(|| {
        keep_to_one_cpu();
        let _neighbours = [(); NEIGHBOURS].map(|()| Neighbour::start());
        outrank_everyone();
        let mut random = fastrand::Rng::with_seed(1);
        let mut is_wrong =
            |text: &str, expected| write(text, Duration::from_micros(random.u64(300..1500))).0 != expected;
        let mut wrong = [0; 3];
        for round in 0..rounds {
            wrong[0] += (0..3).filter(|_| is_wrong(&range(held + round % 100, 1), rule.overlap())).count();
            wrong[1] += usize::from(is_wrong(&range(free + 10 * round, 10), Ok(())));
            wrong[2] += usize::from(round % 5 == 0 && is_wrong(&long_map(spare, held), rule.overlap()));
        }
        assert_eq!(wrong, [0; 3], "wrong verdicts on overlapping, free and long maps");
    });
}

fn a_burst_of_long_maps_is_recorded_without_a_pause(rule: Rule) {
    let starts = [(); 40].map(|()| fresh());
    in_child(|| {
        keep_to_one_cpu();
        outrank_everyone();
        let alive = starts.map(|start| write(&long_map(start, start), Duration::ZERO));
        assert_eq!(alive.each_ref().map(|(verdict, _)| *verdict), starts.map(|_| Ok(())));
        for held in starts.map(|start| start + 1 + 400 * 77) {
            let ask = |id| write(&range(id, 1), Duration::ZERO).0;
            assert_eq!((ask(held), ask(held + 1)), (rule.overlap(), Ok(())), "{held}");
        }
    });
}
