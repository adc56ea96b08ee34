//! shadow's tools and podman agree with what isons reads and writes.

use std::{fs, thread};

use isons_tests::{Finished, Userns, add_user, run, run_as, sh};

use crate::{debian, isons, set_subid};

const ALICE: u32 = 1500;

fn debian_with_alice() {
    debian::enter();
    add_user("alice", ALICE);
}

/// Alice's subordinate uids, as start and count.
fn shadow_reads() -> Vec<[u64; 2]> {
    let listing = run(&["getsubids", "alice"]).stdout;
    let numbers = |line: &str| [2, 3].map(|column| line.split(' ').nth(column).unwrap().parse().unwrap());
    listing.lines().map(numbers).collect()
}

fn isons_reads() -> Vec<[u64; 2]> {
    let listing = isons("subid list alice --json").json();
    let enabled = listing["uid"].as_array().unwrap().iter().filter(|entry| entry["enabled"] == true);
    enabled.map(|entry| ["start", "count"].map(|field| entry[field].as_u64().unwrap())).collect()
}

/// Has a user apply `map` to a namespace of theirs.
pub(crate) fn apply_as(id: u32, helper: &str, map: &str) -> Finished {
    let namespace = Userns::owned_by(id);
    let pid = namespace.pid().to_string();
    run_as(id, &[helper, &pid].into_iter().chain(map.split_whitespace()).collect::<Vec<_>>())
}

fn apply(helper: &str, map: &str) -> Finished {
    apply_as(ALICE, helper, map)
}

#[test]
fn getsubids_skips_just_the_lines_that_check_names_and_reads_them_once_repaired() {
    debian_with_alice();
    let long = format!("alice:{}2300000:9", " ".repeat(1024));
    let lines = [
        "\u{feff}alice:100000:9",
        "alice:200000:9",
        "1500:300000:9",
        "alice:0x61a80:0X9",
        "alice:01720440:011",
        "alice: 600000:\t+9",
        "alice:700000:9:extra",
        "alice:800000:9\r",
        " alice:900000:9",
        "alice:1000000:9 ",
        "alice:1100000:9# why",
        "alice :1200000:9",
        "alice:1300000 :9",
        "alice:01800000:9",
        "alice:\u{a0}1900000:9",
        "alice:0b111101000010010000000:9",
        "!alice:2100000:9",
        "#alice:2200000:9",
        &long,
        "alice:-2400000:9",
        "alice:2500000",
        "alice:4294967296:9",
        "Alice:2600000:9",
        "01500:2700000:9",
    ];
    set_subid(lines.join("\n"));
    let report: serde_json::Value = serde_json::from_str(&isons("subid check --json").stdout).unwrap();
    let findings = report["findings"].as_array().unwrap().iter();
    let ignored = findings.filter(|found| found["code"] == "ignored" && found["file"] == "/etc/subuid");
    let ignored: Vec<_> = ignored.map(|found| found["line"].as_u64().unwrap()).collect();

    let meant = isons_reads();
    assert_eq!(meant.len(), 17);
    // Up to the disabled one, each line is an entry. The last entry is past every line that is ignored.
    let seen = (1..).zip(&meant).filter(|(line, _)| !ignored.contains(line)).map(|(_, entry)| *entry);
    assert_eq!(shadow_reads(), seen.collect::<Vec<_>>());
    assert!(isons("subid check --fix").stdout.contains("repaired /etc/subuid"));
    assert_eq!(shadow_reads(), meant);
}

#[test]
fn newuidmap_grants_the_fakeroot_map_while_the_entry_is_enabled() {
    debian_with_alice();
    set_subid("alice:200000:100\n1500:200050:100\n");
    isons("subid add alice").ok();
    let [uids, gids] = ["uid", "gid"].map(|kind| isons(&format!("map fakeroot alice --kind {kind}")).ok());
    assert_eq!(uids, "0 1500 1\n1 200000 150\n151 4294836224 65536");
    apply("newuidmap", &uids).ok();
    apply("newgidmap", &gids).ok();
    isons("subid disable alice").ok();
    apply("newuidmap", &uids).fails(1, "not allowed");
    isons("subid enable alice").ok();
    apply("newuidmap", &uids).ok();
}

#[test]
fn the_warning_about_a_symlink_is_true() {
    debian_with_alice();
    set_subid("alice:200000:65536\n");
    sh("mv /etc/subuid /etc/subuid.real; ln -s subuid.real /etc/subuid").ok();
    isons("subid check").fails(0, "/etc/subuid is a symlink");
    assert_ne!(apply("newuidmap", "1 200000 65536").status, 0);
    apply("newgidmap", "1 200000 65536").ok();
}

#[test]
fn useradd_keeps_clear_of_a_disabled_entry() {
    debian_with_alice();
    set_subid("alice:100000:65536\n");
    isons("subid disable alice").ok();
    run(&["useradd", "newcomer"]).ok();
    assert_eq!(isons("subid list newcomer --json").json()["uid"][0]["start"], 165_536);
    isons("subid check").ok();
}

#[test]
fn an_entry_that_userdel_leaves_behind_is_found() {
    debian::enter();
    add_user("leaver", 1700);
    set_subid("");
    isons("subid add leaver").ok();
    run(&["userdel", "leaver"]).ok();
    assert!(isons("subid check").stdout.contains("subuid:1: the owner 1700 has no account"));
}

#[test]
fn no_entry_is_lost_beside_a_running_usermod() {
    const EACH: u32 = 8;
    debian_with_alice();
    (0..EACH).for_each(|n| add_user(&format!("user{n}"), 1600 + n));
    // Enough lines that each writer holds the lock for a while.
    set_subid("# padding\n".repeat(3000));
    thread::scope(|scope| {
        scope.spawn(|| {
            for start in (1..=EACH).map(|n| n * 1_000_000) {
                let range = format!("{start}-{}", start + 65_535);
                run(&["usermod", "--add-subuids", &range, "--add-subgids", &range, "alice"]).ok();
            }
        });
        (0..EACH).for_each(|n| drop(isons(&format!("subid add user{n}")).ok()));
    });
    let listing = isons("subid list --json").json();
    assert_eq!(["uid", "gid"].map(|kind| listing[kind].as_array().unwrap().len()), [2 * EACH as usize; 2]);
    assert_eq!(shadow_reads(), isons_reads());
    isons("subid check").ok();
}

#[test]
fn usermod_honours_the_pool_that_the_error_suggests() {
    debian::enter();
    set_subid("");
    let refusal = isons("range alloc web").stderr;
    sh(refusal.split('`').nth(1).unwrap()).ok();
    assert_eq!(isons("range alloc web --json").json()["gid"]["start"], 1_065_536);
}

#[test]
fn an_access_list_survives_an_edit() {
    debian_with_alice();
    set_subid("");
    let before = sh("setfacl -m u:1500:rw /etc/subuid; chgrp 4 /etc/subuid; getfacl /etc/subuid").ok();
    isons("subid add alice").ok();
    assert_eq!(run(&["getfacl", "/etc/subuid"]).ok(), before);
}

#[test]
fn a_user_whom_only_nss_knows_owns_entries_and_blocks_them() {
    debian_with_alice();
    fs::create_dir_all("/run/userdb").unwrap();
    fs::write("/run/userdb/remote.user", r#"{"userName": "remote", "uid": 700000, "gid": 700000}"#).unwrap();
    std::os::unix::fs::symlink("remote.user", "/run/userdb/700000.user").unwrap();
    set_subid("alice:690000:65536\n");
    assert_eq!(isons("subid add remote --json").json()["uid"][0]["owner"], "700000");
    let report = isons("subid check").stdout;
    fs::remove_dir_all("/run/userdb").unwrap();
    assert!(report.contains("subuid:1: alice's entry overlaps user remote (uid 700000)"), "{report}");
    assert!(!report.contains("no account"), "{report}");
    assert!(isons("subid check").stdout.contains("the owner 700000 has no account"));
}

#[test]
fn rootless_podman_builds_the_map_that_isons_prints() {
    debian_with_alice();
    set_subid("");
    isons("subid add alice").ok();
    let words = |text: String| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let expected = ["uid", "gid"].map(|kind| isons(&format!("map fakeroot alice --kind {kind}")).ok()).join(" ");
    let podman = "HOME=/home/alice podman --storage-driver vfs unshare cat /proc/self/uid_map /proc/self/gid_map";
    assert_eq!(words(run_as(ALICE, &["sh", "-c", podman]).ok()), words(expected));
}
