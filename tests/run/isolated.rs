//! `--isolated`, and how `isons list` shows it.

use isons_sys::ns::UserNs;
use serde_json::json;

use crate::support::{Expect, GROUP, IDLE, Running, Scratch, USER, listed, namespace_of, run_with, sh};

#[test]
fn one_users_two_namespaces_are_strangers_under_the_same_uid() {
    let options = "--isolated --user 4000000000";
    let first = Running::start(run_with(options, "id -u; exec sleep 1000").unprivileged());
    assert_eq!(first.first_line, "4000000000");
    run_with(options, &format!("kill {}", first.supervised())).unprivileged().complains(1, "not permitted");

    let entry = listed(namespace_of(first.supervised())).unwrap();
    assert_eq!(
        [&entry["isolated"], &entry["owner_uid"], &entry["owner_gid"]],
        [&json!(true), &json!(USER), &json!(GROUP)]
    );
    assert!(sh("isons list").prints().contains("isolated"));
}

#[test]
fn only_root_names_another_owner() {
    for (option, uid, gid) in [("", 0, 0), ("--owner 7000:7001", 7000, 7001), ("--owner 7000", 7000, 7000)] {
        let running = Running::start(&mut run_with(&format!("--isolated {option}"), IDLE));
        let entry = listed(namespace_of(running.supervised())).unwrap();
        assert_eq!([&entry["owner_uid"], &entry["owner_gid"]], [uid, gid]);
    }
    run_with("--isolated --owner 7000", "true").unprivileged().complains(125, "CAP_SETUID");
    run_with("--fakeroot --owner 7000", "true").exits(2);
}

#[test]
fn a_container_of_another_owner_has_its_tree_and_cgroup() {
    let (tree, home) = (Scratch::tree(), Scratch::new());
    home.sh("chown 7000:7000 .").prints();
    let script = "mkdir /sys/fs/cgroup/a; touch /new /work/new; chown 4000000000 /new";
    run_with(&format!("--isolated --owner 7000 --rootfs {tree} --bind {home}:/work"), script).prints();
    assert_eq!(sh(&format!("stat -c %u {tree}/new {home}/new")).prints(), "4000000000\n7000");
}

#[test]
fn a_container_lists_itself_as_isolated_through_its_own_proc() {
    let tree = Scratch::tree();
    tree.sh("cp -a /lib /lib64 .; cp $(command -v isons) bin").prints();
    let listing = run_with(&format!("--isolated --rootfs {tree}"), "isons list --json").json();
    assert_eq!(listing[0]["isolated"], true);
    assert_eq!(listing[0]["uid_map"], json!([{ "inside": 0, "outside": u32::MAX, "count": u32::MAX }]));
}

#[test]
fn it_nests_with_the_whole_range() {
    let script = "isons run --isolated --user 4000000000 -- isons run --isolated --user 4294967294 -- id -u";
    assert_eq!(run_with("--isolated", script).unprivileged().prints(), "4294967294");
}

#[test]
fn a_classic_namespace_that_maps_all_of_an_isolated_one_is_not_listed_as_isolated() {
    for (inner, isolated) in [("unshare -U", false), ("isons run --isolated", true)] {
        let running =
            Running::start(&mut run_with("--isolated", &format!("exec {inner} sh -c 'echo $$; exec sleep 1000'")));
        let pid = &running.first_line;
        let namespace = UserNs::open(format!("/proc/{pid}/ns/user").as_ref()).unwrap();
        if !isolated {
            let parent = namespace.parent().unwrap().unwrap();
            let write = format!("echo 0 0 4294967295 > /proc/{pid}/uid_map");
            parent
                .with_proc_dir(|dir| sh(&format!("nsenter -U{}/ns/user sh -c '{write}'", dir.display())).prints())
                .unwrap();
        }
        let entry = listed(namespace.inode()).unwrap();
        assert_eq!(entry["uid_map"], json!([{ "inside": 0, "outside": u32::MAX, "count": u32::MAX }]));
        assert_eq!(entry["isolated"], isolated);
    }
}

#[test]
fn an_ordinary_users_tree_needs_the_broker() {
    let tree = Scratch::new();
    run_with(&format!("--isolated --rootfs {tree}"), "true").unprivileged().complains(125, "needs the broker");
}
