//! A kernel that was booted with `lockdown=confidentiality`, and so lets no eBPF program read its memory.

use std::path::Path;

use isons_tests::{Finished, eventually, isons, run, run_as};
use serde_json::Value;

use crate::fixture::{PINS, guard, links};

const CAUSE: &str = "kernel lockdown";
const FIX: &str = "lockdown=integrity";

fn after(change: &str, command: &str) -> Finished {
    run(&["unshare", "-m", "sh", "-ec", &format!("{change}; isons {command}")])
}

#[track_caller]
fn assert_names_lockdown(finished: Finished) {
    let lines = Vec::from_iter(finished.stderr.lines());
    let is_right =
        |cause: &str, help: &str| cause.contains(CAUSE) && help.starts_with("  help: ") && help.contains(FIX);
    assert!(matches!(lines[..], [cause, help] if is_right(cause, help)), "{}", finished.stderr);
    finished.fails(1, CAUSE);
}

#[test]
fn the_guard_names_lockdown_and_leaves_nothing_attached() {
    assert_names_lockdown(guard(&["start"]));
    assert_names_lockdown(after("umount /sys/kernel/security", "guard start"));
    assert!(!Path::new(PINS).exists());
    eventually("nothing was attached", || links() == 0);
}

#[test]
fn the_broker_names_lockdown() {
    assert_names_lockdown(isons(&["daemon"]));
}

#[test]
fn the_doctor_agrees_whoever_asks() {
    for uid in [0, 1000] {
        let report: Value = serde_json::from_str(&run_as(uid, &["isons", "doctor", "--json"]).stdout).unwrap();
        let named = |list: &str| report[list].as_array().unwrap().iter().find(|item| item["name"] == "guard").unwrap();
        let check = named("checks");
        assert!(check["detail"].to_string().contains(CAUSE) && check["fix"].to_string().contains(FIX), "{check}");
        assert_eq!(named("modes")["usable"], false);
    }
}

#[test]
fn a_refusal_of_unknown_cause_has_the_verifiers_log_below_its_first_line() {
    let hide = "echo '[none]' > /tmp/lockdown; mount --bind /tmp/lockdown /sys/kernel/security/lockdown";
    let finished = after(hide, "guard start");
    let lines = Vec::from_iter(finished.stderr.lines());
    let [first, log @ .., help] = &lines[..] else { panic!("{}", finished.stderr) };
    assert!(first.ends_with("(os error 22)") && help.starts_with("  help: "), "{}", finished.stderr);
    assert!(log.iter().any(|line| line.contains("bpf_probe_read")), "{}", finished.stderr);
    finished.fails(1, "the kernel refused the program");
}
