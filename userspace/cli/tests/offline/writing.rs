//! Locks, links, crashes and races.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::Duration;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

use crate::root::{Root, STORE};

const ALICE: &str = "1000:4294836224:65536\n";
const LARGE_POOL: &str = "root:1000000:1000000000\n";

fn start(root: &Root, arguments: &str) -> Child {
    root.command(arguments).stdout(Stdio::null()).spawn().unwrap()
}

/// Checks that `subid add` writes nothing until `release` has run.
fn assert_waits(root: &Root, release: impl FnOnce()) {
    let mut child = start(root, "subid add alice");
    sleep(Duration::from_millis(400));
    assert!(child.try_wait().unwrap().is_none());
    root.assert_subid("");
    release();
    assert!(child.wait().unwrap().success());
    root.assert_subid(ALICE);
}

#[test]
fn a_writer_waits_for_the_lock_of_lckpwdf() {
    let root = Root::new("");
    let file = File::create(root.path("etc/.pwd.lock")).unwrap();
    let lock = libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    fcntl(&file, FcntlArg::F_SETLK(&lock)).unwrap();
    assert_waits(&root, || drop(file));
}

#[test]
fn a_writer_waits_for_the_lock_file_of_a_live_process() {
    let root = Root::new("").with("etc/subgid.lock", format!("{}\0", std::process::id()));
    assert_waits(&root, || fs::remove_file(root.path("etc/subgid.lock")).unwrap());
}

#[test]
fn what_a_killed_writer_left_is_cleared_away() {
    let root = Root::new("").with("etc/subuid.lock", "2147483647\0").with("etc/subuid+", "half a li");
    root.ok("subid add alice");
    root.assert_subid(ALICE);
    let names = fs::read_dir(root.path("etc")).unwrap().map(|entry| entry.unwrap().file_name());
    let expected = [".pwd.lock", "group", "passwd", "subgid", "subgid-", "subuid", "subuid-"];
    assert!(names.collect::<BTreeSet<_>>().iter().eq(&expected));
}

#[test]
fn a_lock_without_a_pid_is_left_to_the_administrator() {
    let root = Root::new("").with("etc/subuid.lock", "0");
    root.refused("subid add alice").says(&["subuid.lock", "no pid"]);
    assert_eq!(root.read("etc/subuid.lock"), "0");
}

#[test]
fn the_mode_and_a_backup_are_kept() {
    let root = Root::new("# before\n");
    fs::set_permissions(root.path("etc/subuid"), Permissions::from_mode(0o640)).unwrap();
    root.ok("subid add alice");
    assert_eq!(root.read("etc/subuid-"), "# before\n");
    for file in ["etc/subuid", "etc/subuid-"] {
        assert_eq!(fs::metadata(root.path(file)).unwrap().permissions().mode() & 0o7777, 0o640);
    }
}

#[test]
fn neither_file_changes_unless_both_can_be_written() {
    let root = Root::new("").with("etc/subgid+/in-the-way", "");
    root.refused("subid add alice").says(&["subgid+"]);
    root.assert_subid("");
    assert!(!root.path("etc/subuid+").exists());
}

#[test]
fn a_symlink_stays_a_symlink_even_if_both_names_lead_to_one_file() {
    let root = Root::new("").with("etc/ids/shared", "");
    let root = root.with_link("etc/subuid", "ids/shared").with_link("etc/subgid", "../etc/subuid");
    root.ok("subid add alice");
    assert!(root.path("etc/subuid").is_symlink() && root.path("etc/subgid").is_symlink());
    assert_eq!(root.read("etc/ids/shared"), ALICE);
}

#[test]
fn no_link_leads_out_of_the_root() {
    let other = Root::new("");
    let outside = |file| other.path(file).to_str().unwrap().to_owned();
    let root = Root::new("")
        .with(&outside("etc/subuid")[1..], "")
        .with(&outside("etc/subgid")[1..], "")
        .with_link("etc/subuid", outside("etc/subuid"))
        .with_link("etc/subgid", "../".repeat(30) + &outside("etc/subgid"))
        .with_link("etc/subuid-", outside("etc/subuid"))
        .with_link("etc/subuid-+", outside("etc/subgid"));
    root.ok("subid add alice");
    other.assert_subid("");
    assert_eq!(root.read(&outside("etc/subgid")[1..]), ALICE);
    root.with_link("etc/subuid", "subuid").refused("subid list").says(&["Too many levels"]);
}

#[test]
fn thirty_two_writers_at_once_never_collide() {
    let users: String = (0..32).map(|n| format!("user{n}:x:{}:100::/:\n", 2000 + n)).collect();
    let root = Root::new(LARGE_POOL).with_more("etc/passwd", &users);
    let both = |n| [start(&root, &format!("range alloc r{n}")), start(&root, &format!("subid add user{n}"))];
    for mut child in (0..32).flat_map(both).collect::<Vec<_>>() {
        assert!(child.wait().unwrap().success());
    }
    let starts: BTreeSet<_> = (0..32).map(|n| root.alloc(&format!("r{n}"))).collect();
    assert!(starts.into_iter().eq((1..=32).map(|n| 1_000_000 + n * 65_536)));
    assert_eq!(root.read("etc/subgid").lines().count(), 33);
    root.ok("subid check");
}

#[test]
fn a_kill_at_any_moment_loses_no_range() {
    let root = Root::new(LARGE_POOL);
    let mut given = Vec::new();
    for n in 0..40 {
        let mut child = start(&root, &format!("range alloc r{n}"));
        sleep(Duration::from_micros(n * 250));
        child.kill().unwrap();
        child.wait().unwrap();
        given.push(root.alloc(&format!("r{n}")));
    }
    let listing = root.json("range list");
    let stored = listing["ranges"].as_array().unwrap()[1..].iter().map(|range| range["uid"]["start"].as_u64().unwrap());
    assert_eq!(stored.collect::<Vec<_>>(), given);
}

#[test]
fn a_store_of_version_1_is_read() {
    let store = r#"{"version": 1, "ranges": [{"name": "web", "uid": {"start": 2000000, "count": 9},
        "gid": {"start": 3000000, "count": 9}, "raw": ["uid 5 0"]}]}"#;
    let exported = Root::new(LARGE_POOL).with(STORE, store).json("range export web");
    assert_eq!([0, 1, 2].map(|n| exported[n]["Hostid"].clone()), [5, 2_000_001, 3_000_000]);
}

#[test]
fn a_newer_or_damaged_store_is_refused_and_left_as_it_is() {
    for (store, cause) in
        [(r#"{"version": 2, "sets": {}}"#, "version 2"), (r#"{"version": 1, "ran"#, "damaged"), ("", "damaged")]
    {
        let root = Root::new(LARGE_POOL).with(STORE, store);
        for arguments in ["range alloc web", "range release web", "range list", "subid add alice", "doctor"] {
            root.refused(arguments).says(&["ranges.json", cause]);
        }
        assert_eq!(root.read(STORE), store);
    }
}
