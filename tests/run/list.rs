//! `isons list` finds a namespace whatever keeps it alive.

use std::fs::{self, File};
use std::sync::mpsc;

use isons_sys::ns::UserNs;
use isons_tests::{hold_namespace, in_child};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};
use serde_json::json;

use crate::support::{Expect, GROUP, IDLE, Running, Scratch, USER, listed, namespace_of, sh};

/// A process in a mapped namespace, and the namespace's inode.
fn member(further: &str) -> (Running, u64) {
    let process = Running::start(&mut sh(&format!("exec unshare -U {further} sh -c '{IDLE}'")));
    fs::write(format!("/proc/{}/uid_map", process.pid()), "0 300000 10\n10 500000 5").unwrap();
    fs::write(format!("/proc/{}/gid_map", process.pid()), "0 400000 20").unwrap();
    let inode = namespace_of(process.pid());
    (process, inode)
}

#[track_caller]
fn assert_listed_without_processes(inode: u64) {
    let entry = listed(inode).expect("it is listed");
    assert_eq!(entry["pids"], json!([]));
    assert_eq!(entry["gid_map"], json!([{ "inside": 0, "outside": 400_000, "count": 20 }]));
}

#[test]
fn a_namespace_is_listed_with_its_maps_until_its_process_ends() {
    let (process, inode) = member("");
    let expected = json!({
        "inode": inode, "parent": UserNs::current().unwrap().inode(), "isolated": false,
        "owner_uid": 0, "owner_gid": 0, "pids": [process.pid().as_raw()],
        "uid_map": [{ "inside": 0, "outside": 300_000, "count": 10 }, { "inside": 10, "outside": 500_000, "count": 5 }],
        "gid_map": [{ "inside": 0, "outside": 400_000, "count": 20 }],
    });
    assert_eq!(listed(inode), Some(expected));
    assert!(sh("isons list").prints().contains("0:300000:10,10:500000:5"));
    drop(process);
    assert_eq!(listed(inode), None);
}

#[test]
fn a_descriptor_of_one_thread_is_enough() {
    let (process, inode) = member("");
    let (pid, (opened, is_open), (done, is_done)) = (process.pid(), mpsc::channel(), mpsc::channel::<()>());
    let thread = std::thread::spawn(move || {
        unshare(CloneFlags::CLONE_FILES).unwrap();
        let _namespace = UserNs::of_process(pid).unwrap();
        opened.send(()).unwrap();
        is_done.recv().unwrap_err();
    });
    is_open.recv().unwrap();
    drop(process);
    assert_listed_without_processes(inode);
    drop(done);
    thread.join().unwrap();
}

#[test]
fn a_network_namespace_that_it_owns_is_enough() {
    let (process, inode) = member("-n");
    let _network = File::open(format!("/proc/{}/ns/net", process.pid())).unwrap();
    drop(process);
    assert_listed_without_processes(inode);
}

#[test]
fn a_bind_mount_in_a_mount_namespace_without_processes_is_enough() {
    let ((process, inode), scratch) = (member(""), Scratch::new());
    let mount = format!("touch \"a b\"; mount --bind /proc/{}/ns/user \"a b\"; {IDLE}", process.pid());
    let mounter = Running::start(&mut scratch.sh(&format!("exec unshare -m sh -ec '{mount}'")));
    let _mounts = File::open(format!("/proc/{}/ns/mnt", mounter.pid())).unwrap();
    drop((process, mounter));
    assert_listed_without_processes(inode);
}

#[test]
fn a_child_is_enough_and_its_owner_sees_both_without_root() {
    let process = Running::start(sh(&format!("exec unshare -r unshare -r sh -c '{IDLE}'")).unprivileged());
    let inode = namespace_of(process.pid());
    let parent = listed(listed(inode).unwrap()["parent"].as_u64().unwrap()).unwrap();
    assert_eq!(
        [&parent["owner_uid"], &parent["owner_gid"], &parent["pids"]],
        [&json!(USER), &json!(GROUP), &json!([])]
    );

    let (tree, warning) = sh("isons list").unprivileged().exits(0);
    assert!(tree.contains(&format!("\n└─{}", parent["inode"])) && tree.contains(&format!("\n  └─{inode}")), "{tree}");
    assert!(warning.contains("may be incomplete"), "{warning}");
}

#[test]
fn a_process_name_cannot_drive_the_terminal() {
    let script = r#"exec unshare -U sh -c 'printf "a\033[2J\nb" > /proc/$$/comm; echo ready; kill -STOP $$'"#;
    let _process = Running::start(&mut sh(script));
    let table = sh("isons list").prints();
    assert!(!table.contains('\x1b') && table.contains("[2J\\nb)"), "{table}");
}

/// An undumpable process would hand its children's `uid_map` to root.
#[test]
fn a_scan_leaves_its_caller_as_dumpable_as_it_was() {
    in_child(|| {
        hold_namespace(libc::CLONE_NEWUSER as u64);
        for dumpable in [true, false] {
            prctl::set_dumpable(dumpable).unwrap();
            assert!(isons_sys::scan::scan().unwrap().namespaces.iter().any(|namespace| namespace.pids.is_empty()));
            assert_eq!(prctl::get_dumpable(), Ok(dumpable));
        }
    });
}

fn listed_with_few_descriptors(count: u64) {
    setrlimit(Resource::RLIMIT_NOFILE, count + 1024, count + 1024).unwrap();
    fs::write("/proc/sys/user/max_user_namespaces", "1000000").unwrap();
    in_child(|| {
        (0..count).for_each(|_| hold_namespace(libc::CLONE_NEWUSER as u64));
        assert_eq!(sh("ulimit -n 16; isons list | grep -c unmapped").prints(), count.to_string());
    });
}

#[test]
fn more_namespaces_than_descriptors_are_listed() {
    listed_with_few_descriptors(100);
}

#[test]
#[ignore = "slow: starts 100,000 processes"]
fn one_hundred_thousand_namespaces_are_listed() {
    listed_with_few_descriptors(100_000);
}
