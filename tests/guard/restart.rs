//! Starting again, stopping, and being killed.

use std::io::IoSlice;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use isons_tests::{Running, Userns, eventually, spawn};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

use crate::fixture::{PINS, REFUSED, ask, ensure, fresh, guard, holding, links, range, start, status, stop};

const HOOKS: usize = 7;

fn begin_start(options: &[&str]) -> Running {
    spawn(Command::new("isons").args(["guard", "start"]).args(options).stdout(Stdio::null()))
}

fn generations() -> Vec<String> {
    let entries = fs::read_dir(PINS).into_iter().flatten().flatten().filter(|entry| entry.path().is_dir());
    entries.map(|entry| entry.path().display().to_string()).collect()
}

#[test]
fn a_restart_leaves_no_gap_and_loses_no_claim() {
    ensure(&[]);
    let (held, hidden) = (fresh(), fresh());
    let (_holder, rival) = (holding(held, 10), Userns::new());
    // No scan finds a descriptor in flight, so this claim must be handed over.
    let (sender, _receiver) = UnixDatagram::pair().unwrap();
    let file = holding(hidden, 10).open();
    let rights = [ControlMessage::ScmRights(&[file.as_raw_fd()])];
    sendmsg::<()>(sender.as_raw_fd(), &[IoSlice::new(b"x")], &rights, MsgFlags::empty(), None).unwrap();
    drop(file);

    let (mut restart, mut taken_meanwhile) = (begin_start(&["--capacity=5000"]), Vec::new());
    for round in 0.. {
        assert_eq!(rival.write("uid_map", range(held, 1)), REFUSED);
        if round % 32 == 0 {
            taken_meanwhile.push(holding(held + 10 + round / 32, 1));
        }
        if let Some(status) = restart.try_wait().unwrap() {
            assert!(status.success());
            break;
        }
        thread::sleep(Duration::from_millis(5));
    }
    assert_eq!(guard(&["status", "--json"]).json()["namespaces"]["capacity"], 5000);
    for id in (held + 10..).take(taken_meanwhile.len()).chain([hidden]) {
        assert_eq!(rival.write("uid_map", range(id, 1)), REFUSED, "{id}");
    }
    assert_eq!((generations().len(), links()), (1, HOOKS));
}

#[test]
fn the_same_start_changes_nothing_and_an_upgrade_repairs_and_keeps_the_settings() {
    ensure(&["--capacity=5000"]);
    let held = fresh();
    let _holder = holding(held, 10);
    assert_eq!(guard(&["start", "--capacity=5000", "--json"]).json()["changed"], false);

    fs::remove_file(format!("{}/isons_death", generations()[0])).unwrap();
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

/// Kills a change to audit mode once `is_time`. Either mode may then be in force, but wholly.
fn kill_a_restart(mut is_time: impl FnMut() -> bool) {
    ensure(&[]);
    let held = fresh();
    let _holder = holding(held, 10);
    let mut restart = begin_start(&["--mode=audit"]);
    while !is_time() && restart.try_wait().unwrap().is_none() {
        thread::sleep(Duration::from_millis(1));
    }
    drop(restart);

    let before = status();
    let enforcing = before["mode"] == "enforce";
    assert_eq!(ask(held, 1), if enforcing { REFUSED } else { Ok(()) });
    assert_eq!(status()["events"], before["events"].as_u64().unwrap() + 1);
    start(&[]);
    assert_eq!(ask(held + 1, 1), REFUSED);
    eventually("only one generation was attached", || links() == HOOKS);
}

#[test]
fn a_start_that_is_killed_leaves_the_old_state_or_the_new() {
    kill_a_restart(|| links() > HOOKS + 4);
    kill_a_restart(|| generations().len() > 1);
}

#[test]
#[ignore = "slow: some 25 starts"]
fn a_start_may_be_killed_at_any_time() {
    stop();
    let clock = Instant::now();
    start(&[]);
    let whole = clock.elapsed();
    for tenths in 1..=12 {
        let clock = Instant::now();
        kill_a_restart(|| clock.elapsed() > whole * tenths / 10);
    }
}
