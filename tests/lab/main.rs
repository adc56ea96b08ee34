//! What the other suites take for granted about a guest.

isons_tests::guest_only!();

use std::fs;
use std::process::Command;

use isons_tests::{Sysctl, Userns, in_child, run, sh, spawn};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

#[test]
fn the_minimal_guest_has_its_file_systems() {
    let mounts = fs::read_to_string("/proc/mounts").unwrap();
    for mount in ["/ tmpfs", "/proc proc", "/sys sysfs", "/dev devtmpfs", "/sys/fs/bpf bpf", "/sys/fs/cgroup cgroup2"] {
        assert!(mounts.contains(&format!(" {mount} ")), "no {mount} in\n{mounts}");
    }
}

#[test]
fn a_guest_has_two_processors_and_no_network() {
    assert_eq!(run(&["nproc"]).ok(), "2");
    assert_eq!(run(&["ls", "/sys/class/net"]).ok(), "lo");
}

#[test]
fn the_kernel_loads_its_modules_on_demand() {
    let script = "cd $(mktemp -d); mkdir a b c; mount -t overlay -o lowerdir=a:b overlay c; stat -f -c %t c";
    assert_eq!(sh(script).ok(), "794c7630");
}

/// Each change of this sysctl rewrites code in the scheduler, which the pipe keeps running on the other CPU.
#[test]
fn the_kernel_survives_patching_code_that_another_processor_runs() {
    let _busy = spawn(Command::new("taskset").args(["2", "sh", "-c", "exec 3< <(yes); exec dd bs=1 of=/dev/null <&3"]));
    in_child(|| {
        let mut first = CpuSet::new();
        first.set(0).and_then(|()| sched_setaffinity(Pid::from_raw(0), &first)).unwrap();
        for _ in 0..100 {
            let _on = Sysctl::set("kernel.sched_schedstats", 1);
        }
    });
    assert_eq!(sh("pidof dd yes | wc -w").ok(), "2");
}

#[test]
fn the_last_release_is_another_program_and_has_a_package() {
    assert_eq!(run(&["isons-released", "--version"]).ok(), "isons 0.1.0");
    assert!(fs::read("/usr/local/bin/isons-released").unwrap() != fs::read("/usr/local/bin/isons").unwrap());
    assert!(sh("ar -p /opt/isons-released.deb data.tar.gz | tar -tz").ok().contains("./usr/bin/isons\n"));
}

#[test]
fn a_namespace_nests_in_its_parents_ids() {
    let parent = Userns::new();
    parent.map("0 100000 65536").unwrap();
    let child = parent.child();
    in_child(|| {
        parent.enter();
        isons_tests::become_user(0);
        child.map("0 1000 10").unwrap();
    });
    assert_eq!(child.read("uid_map"), [[0, 101_000, 10]]);
}

#[test]
#[should_panic(expected = "from the child")]
fn a_failure_in_a_child_fails_the_test() {
    in_child(|| panic!("from the child"));
}
