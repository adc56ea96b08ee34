//! Hosts on which the guard cannot run.

use std::fs;
use std::path::Path;

use isons_tests::{Sysctl, eventually, isons, run, run_as};
use serde_json::Value;

use crate::fixture::{PINS, REFUSED, ask, ensure, fresh, guard, holding, links, status, stop};

const BTF: &str = "/sys/kernel/btf/vmlinux";

/// Starts the guard in a mount namespace that `change` has altered.
fn fails_after(change: &str, cause: &str, help: &str) {
    stop();
    let finished = run(&["unshare", "-m", "sh", "-ec", &format!("{change}; isons guard start")]);
    assert!(finished.stderr.contains(help), "{}", finished.stderr);
    finished.fails(1, cause);
    assert!(!Path::new(PINS).exists());
    eventually("nothing was attached", || links() == 0);
}

/// A command that shows the kernel's own BTF with the first letter of each name changed.
fn misname(changes: &[(&str, u8)]) -> String {
    let original = fs::read(BTF).unwrap();
    let mut btf = original.clone();
    for (name, letter) in changes {
        let name = format!("\0{name}\0");
        // SAFETY: both pointers come with their lengths.
        let found = unsafe { libc::memmem(original.as_ptr().cast(), original.len(), name.as_ptr().cast(), name.len()) };
        btf[1 + found.addr().checked_sub(original.as_ptr().addr()).expect("the name is in the BTF")] = *letter;
    }
    fs::write("/tmp/btf", btf).unwrap();
    format!("mount --bind /tmp/btf {BTF}")
}

fn hide(name: &str) -> String {
    misname(&[(name, b'X')])
}

#[test]
fn a_guard_that_fails_its_trial_says_why_and_changes_nothing_and_the_doctor_agrees() {
    ensure(&[]);
    let held = fresh();
    let (_holder, before) = (holding(held, 10), status());
    // With the two maps taken for each other, the guard would see no holder of any gid.
    let other_kernel = misname(&[("uid_map", b'g'), ("gid_map", b'u')]);
    let there = |command| run(&["unshare", "-m", "sh", "-ec", &format!("{other_kernel}; isons {command}")]);
    let cause = "a test map that overlaps was not refused";
    there("guard start --mode audit").fails(1, cause);
    assert_eq!((status(), ask(held, 1)), (before, REFUSED));

    let guard_of = |report: &str| {
        let report: Value = serde_json::from_str(report).unwrap();
        let named = |list: &str| report[list].as_array().unwrap().iter().find(|item| item["name"] == "guard").cloned();
        (named("modes").unwrap()["usable"].as_bool(), named("checks").unwrap()["detail"].to_string().contains(cause))
    };
    assert_eq!(guard_of(&there("doctor --json").stdout), (Some(false), true));
    assert_eq!(guard_of(&isons(&["doctor", "--json"]).stdout), (Some(true), false));
    eventually("only the running guard was attached", || links() == 1);
}

#[test]
fn the_guard_needs_no_kernel_symbols_but_a_namespace_for_its_trial() {
    let no_namespaces = Sysctl::set("user.max_user_namespaces", 0);
    fails_after("true", "cannot try itself out", "user.max_user_namespaces");
    drop(no_namespaces);

    let _no_addresses = Sysctl::set("kernel.kptr_restrict", 2);
    ensure(&[]);
    let held = fresh();
    let _holder = holding(held, 10);
    assert_eq!(ask(held, 1), REFUSED);
}

#[test]
fn a_kernel_that_lacks_something_is_told_what_and_what_to_do() {
    fails_after("mount -t tmpfs none /sys/kernel/btf", "cannot read the kernel's BTF", "CONFIG_DEBUG_INFO_BTF=y");
    fails_after(&hide("bpf_lsm_capable"), "built without the BPF security module", "CONFIG_BPF_LSM=y");
    fails_after(&hide("nr_extents"), "no field `nr_extents`", "a newer isons");
    fails_after("umount /sys/fs/bpf", "no BPF file system", "mount -t bpf");
}

#[test]
fn a_guard_whose_hooks_are_switched_off_says_so() {
    ensure(&[]);
    const SWITCH: &str = "/proc/sys/kernel/ftrace_enabled";
    if let Err(error) = fs::write(SWITCH, "0") {
        // Linux 7.3 lets nobody switch them off.
        assert_eq!(error.raw_os_error(), Some(libc::EOPNOTSUPP));
        guard(&["status"]).ok();
        return;
    }
    fs::write(SWITCH, "1").unwrap();
    let _no_tracing = Sysctl::set("kernel.ftrace_enabled", 0);
    guard(&["status"]).fails(1, "sysctl kernel.ftrace_enabled=1");
    fails_after("true", "function tracing is switched off", "sysctl kernel.ftrace_enabled=1");
}

#[test]
fn only_the_hosts_root_may_start_or_stop_it() {
    for action in ["start", "stop"] {
        run_as(1000, &["isons", "guard", action]).fails(1, "the guard needs root");
        run(&["unshare", "-r", "isons", "guard", action]).fails(1, "the guard needs root");
    }
}
