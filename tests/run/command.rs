//! A command without a root of its own, in any mode.

use std::fs;

use isons_tests::eventually;
use nix::sys::signal::Signal;

use crate::support::{Expect, IDLE, Running, Scratch, run, run_with, sh};

#[test]
fn the_command_is_root_with_no_groups_and_none_of_the_hosts_rights() {
    assert_eq!(run("", "id -u; id -G").prints(), "0\n0");
    assert_eq!(run("--user 33:44", "id -u; id -G").prints(), "33\n44");
    let scratch = Scratch::new();
    scratch.sh("echo secret > file; chmod 600 file").prints();
    run("", &format!("cat {scratch}/file")).complains(1, "Permission denied");
}

#[test]
fn the_exit_status_is_the_commands() {
    run("", "exit 42").exits(42);
    run("", "kill -KILL $$").exits(137);
    run("", "kill -40 $$").exits(168);
    sh("trap '' CHLD; exec isons run $MODE -- false").exits(1);
    sh("isons run $MODE -- /nowhere").complains(127, "cannot run `/nowhere`: No such file");
    sh("isons run $MODE -- /proc").complains(126, "Permission denied");
    run("--rootfs /nowhere", "true").complains(125, "/nowhere: cannot open the directory");
    run("--fakeroot", "true").complains(2, "cannot be used with");
}

#[test]
fn input_and_output_pass_through_and_can_be_reopened() {
    let script = "echo in | isons run $MODE -- sh -c 'cat /dev/stdin > /dev/stdout; echo err > /dev/stderr' 2>&1 | cat";
    assert_eq!(sh(script).prints(), "in\nerr");
}

#[test]
fn signals_reach_the_command() {
    assert_eq!(Running::start(&mut run("", IDLE)).end_by(Signal::SIGTERM), Some(143));
    let trapping = "trap 'exit 7' USR1; echo ready; while sleep 0.1; do :; done";
    assert_eq!(Running::start(&mut run("", trapping)).end_by(Signal::SIGUSR1), Some(7));
}

#[test]
fn the_command_does_not_outlive_a_killed_supervisor() {
    let running = Running::start(&mut run("", IDLE));
    let command_line = format!("/proc/{}/cmdline", running.supervised());
    drop(running);
    eventually("the command ends", || fs::read(&command_line).unwrap_or_default().is_empty());
}

#[test]
fn a_private_network_has_loopback_up() {
    let inside = run("--net", "readlink /proc/self/ns/net; ip -o link show lo").prints();
    assert!(inside.contains("LOOPBACK,UP"), "{inside}");
    let host = sh("readlink /proc/self/ns/net").prints();
    assert!(!inside.contains(&host));
    assert_eq!(run("", "readlink /proc/self/ns/net").prints(), host);
}

#[test]
fn with_no_mode_it_is_isolated_only_where_the_kernel_can() {
    let count = run_with("", "read inside outside count < /proc/self/uid_map; echo $count").prints();
    assert_eq!(count, if std::env::var("MODE").unwrap() == "--isolated" { "4294967295" } else { "65536" });
}

#[test]
fn what_needs_the_broker_says_so() {
    run_with("--dynamic", "true").complains(125, "--dynamic needs the broker");
    run("--image /bin/busybox", "true").complains(125, "--image needs the broker");
}
