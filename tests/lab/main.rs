//! What the other suites take for granted about a guest.

isons_tests::guest_only!();

use std::fs;

use isons_tests::{Userns, in_child, run, sh};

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
