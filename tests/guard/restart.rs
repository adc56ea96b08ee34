//! Starting again, stopping, and being killed.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

use isons_tests::{Userns, eventually, spawn};
use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;

use crate::fixture::{
    PINS, REFUSED, ask, ensure, fresh, guard, held_in_flight, holding, links, range, start, status, stop,
};

fn command(args: &[&str]) -> Command {
    let mut command = Command::new("isons");
    command.arg("guard").args(args).stdout(Stdio::null());
    command
}

fn generations() -> Vec<String> {
    let entries = fs::read_dir(PINS).into_iter().flatten().flatten().filter(|entry| entry.path().is_dir());
    entries.map(|entry| entry.path().display().to_string()).collect()
}

/// Runs `isons guard` while trying for the id `held` and taking free ids after it. Returns how many tries it refused.
pub(crate) fn assert_no_gap_during(args: &[&str], held: u32) -> u64 {
    let (mut change, rival) = (spawn(&mut command(args)), Userns::new());
    let (mut refusals, mut taken_meanwhile) = (0, Vec::new());
    let mut assert_refused = |id| {
        assert_eq!(rival.write("uid_map", range(id, 1)), REFUSED, "{id}");
        refusals += 1;
    };
    // Root's lane keeps 4,096 events, and a test may count them all.
    for round in 0.. {
        assert_refused(held);
        if round % 32 == 0 {
            taken_meanwhile.push(holding(held + 10 + round / 32, 1));
        }
        if let Some(status) = change.try_wait().unwrap() {
            assert!(status.success() && round > 1);
            break;
        }
        thread::sleep(Duration::from_millis(5 + u64::from(round / 50).pow(2)));
    }
    (held + 10..).take(taken_meanwhile.len()).for_each(assert_refused);
    refusals
}

#[test]
fn a_restart_leaves_no_gap_and_loses_no_claim() {
    ensure(&[]);
    let (held, hidden) = (fresh(), fresh());
    let _holders = (holding(held, 10), held_in_flight(hidden, 10));
    assert_no_gap_during(&["start", "--capacity=5000"], held);
    assert_eq!(guard(&["status", "--json"]).json()["namespaces"]["capacity"], 5000);
    assert_eq!((ask(hidden, 1), generations().len(), links()), (REFUSED, 1, 1));
}

#[test]
fn the_same_start_changes_nothing_and_an_upgrade_repairs_and_keeps_the_settings() {
    ensure(&["--capacity=5000"]);
    let held = fresh();
    let _holder = holding(held, 10);
    assert_eq!(guard(&["start", "--capacity=5000", "--json"]).json()["changed"], false);

    fs::remove_file(format!("{}/isons_capable", generations()[0])).unwrap();
    guard(&["status"]).fails(1, "have been unpinned");
    let upgraded = guard(&["upgrade", "--json"]).json();
    assert_eq!((&upgraded["changed"], &upgraded["namespaces"]["capacity"]), (&true.into(), &5000.into()));
    assert_eq!(ask(held, 1), REFUSED);

    assert_eq!(guard(&["stop"]).ok(), "guard stopped");
    assert_eq!((ask(held, 1), links(), Path::new(PINS).exists()), (Ok(()), 0, false));
    assert_eq!(guard(&["stop"]).ok(), "guard not running");
    guard(&["upgrade"]).fails(1, "the guard is not running");
    assert_eq!((status()["running"].as_bool(), Path::new(PINS).exists()), (Some(false), false));
}

/// Runs a change to audit mode one system call at a time, and kills it once `is_time`. False if it ended first.
fn trace_a_restart(mut is_time: impl FnMut() -> bool) -> bool {
    let mut restart = command(&["start", "--mode=audit"]);
    // SAFETY: the closure makes one system call.
    let restart = spawn(unsafe { restart.pre_exec(|| Ok(ptrace::traceme()?)) });
    let pid = Pid::from_raw(restart.id() as i32);
    loop {
        match waitpid(pid, None).unwrap() {
            WaitStatus::Stopped(_, Signal::SIGTRAP) if is_time() => return true,
            WaitStatus::Stopped(_, signal) => {
                ptrace::syscall(pid, Some(signal).filter(|&s| s != Signal::SIGTRAP)).unwrap()
            }
            ended => {
                assert_eq!(ended, WaitStatus::Exited(pid, 0));
                return false;
            }
        }
    }
}

/// Kills a change to audit mode once `is_time`. Either mode may then be in force, but wholly. Returns which.
fn kill_a_restart(is_time: impl FnMut() -> bool) -> String {
    ensure(&[]);
    let held = fresh();
    let _holder = holding(held, 10);
    assert!(trace_a_restart(is_time), "the start ended before the kill");

    let before = status();
    assert_eq!(ask(held, 1), if before["mode"] == "enforce" { REFUSED } else { Ok(()) });
    assert_eq!(status()["events"], before["events"].as_u64().unwrap() + 1);
    start(&[]);
    assert_eq!(ask(held + 1, 1), REFUSED);
    eventually("only one generation was attached", || links() == 1);
    before["mode"].as_str().unwrap().to_owned()
}

#[test]
fn a_start_that_is_killed_leaves_the_old_state_or_the_new() {
    // This runs at each of thousands of system calls, so it first asks whether there are two directories.
    let pinned = |name| match fs::metadata(PINS).unwrap().nlink() {
        4 => generations().iter().filter(|dir| Path::new(dir).join(name).exists()).count(),
        _ => 1,
    };
    assert_eq!(kill_a_restart(|| pinned("isons_capable") == 2), "enforce");
    // The old generation is being removed.
    let mut both_were_whole = false;
    let is_half_gone = || {
        let whole = ["isons_capable", "MANIFEST", "USAGE"].into_iter().all(|name| pinned(name) == 2);
        both_were_whole |= whole;
        both_were_whole && !whole
    };
    assert_eq!(kill_a_restart(is_half_gone), "audit");
}

#[test]
#[ignore = "slow: some 25 starts"]
fn a_start_may_be_killed_at_any_time() {
    stop();
    start(&[]);
    let mut whole = 0;
    let count = || {
        whole += 1;
        false
    };
    assert!(!trace_a_restart(count));
    start(&[]);
    for sixteenths in 1..=12 {
        let mut stops = 0..whole * sixteenths / 16;
        kill_a_restart(|| stops.next().is_none());
    }
}
