//! A `subid:` source in nsswitch.conf, and accounts from a directory that lists none. See `directory_service.rs`.

use std::fs;

use isons_tests::{run, run_as, sh};

use crate::shadow::apply_as;
use crate::{debian, isons, set_subid};

const DANA: u32 = 70_001;
const NAMED: &str = "the subid source `lab` (/etc/nsswitch.conf:3)";

const RECORDS: &str = "
    user dana 70001 70001
    user eli 70002 70002
    member dana 70900
    uids dana 3100000 1000
    uids dana 3000000 100000
    gids dana 4000000 65536";

/// The directory is in use until this is dropped.
struct Directory {
    old_config: Vec<u8>,
}

impl Directory {
    fn with_subid_line(line: &str) -> Self {
        debian::enter();
        for name in ["libsubid_lab.so", "libnss_lab.so.2"] {
            let library = include_bytes!(concat!(env!("OUT_DIR"), "/directory_service.so"));
            fs::write(format!("/usr/lib/{name}"), library).unwrap();
        }
        let old_config = fs::read("/etc/nsswitch.conf").unwrap();
        fs::write("/etc/nsswitch.conf", format!("passwd: files lab\ngroup: files lab\n{line}")).unwrap();
        fs::write("/etc/directory", RECORDS).unwrap();
        set_subid("dana:500000:65536\n");
        sh("rm -rf /var/lib/isons; getent passwd dana; ! getent passwd | grep dana").ok();
        Self { old_config }
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        fs::write("/etc/nsswitch.conf", &self.old_config).unwrap();
    }
}

#[test]
fn fakeroot_has_the_ids_that_getsubids_lists_and_not_those_of_the_files() {
    let _directory = Directory::with_subid_line("subid: lab\n");
    assert_eq!(run(&["getsubids", "dana"]).ok(), "0: dana 3100000 1000\n1: dana 3000000 100000");
    assert_eq!(isons("map fakeroot dana --kind gid").ok(), "0 70001 1\n1 4000000 65536");
    let uids = isons("map fakeroot dana --kind uid").ok();
    assert_eq!(uids, "0 70001 1\n1 3000000 100000\n100001 3100000 1000");
    let inside = run_as(DANA, &["isons", "run", "--fakeroot", "--", "cat", "/proc/self/uid_map"]).ok();
    assert!(inside.split_whitespace().eq(uids.split_whitespace()), "{inside}");
    isons("map fakeroot eli --kind uid").fails(1, &format!("{NAMED} has no uids for eli"));
}

#[test]
fn map_check_asks_the_source_as_newuidmap_does() {
    let _directory = Directory::with_subid_line("subid: lab\n");
    for (outside, count, is_granted) in [(3_000_000, 100_000, true), (500_000, 1, false), (3_099_999, 2, false)] {
        assert_eq!(apply_as(DANA, "newuidmap", &format!("0 {outside} {count}")).status == 0, is_granted);
        let check = isons(&format!("map check u:0:{outside}:{count} --user dana"));
        assert_eq!((check.status == 0, check.stdout.contains(NAMED)), (is_granted, !is_granted), "{check:?}");
    }
}

#[test]
fn subid_commands_and_doctor_name_the_source() {
    let _directory = Directory::with_subid_line("subid: lab\n");
    for command in ["subid list", "subid check", "subid add eli"] {
        isons(command).fails(0, NAMED);
    }
    assert!(isons("doctor").stdout.contains("`lab`"));
}

#[test]
fn a_source_that_is_down_is_not_taken_for_a_user_without_ids() {
    let _directory = Directory::with_subid_line("subid: lab\n");
    isons_tests::add_user("alice", 1500);
    fs::remove_file("/etc/directory").unwrap();
    run_as(1500, &["isons", "run", "--fakeroot", "--", "true"]).fails(125, "cannot reach its directory");
}

#[test]
fn where_shadow_falls_back_to_the_files_so_does_isons_and_says_why() {
    for (line, reason) in [
        ("subid: absent\n", "libsubid_absent.so"),
        ("subid: files lab\n", "only the first source"),
        (" subid: lab\n", "does not start with"),
        ("subid: lab\r\n", "carriage return"),
        ("subid: lab", "no final newline"),
    ] {
        let _directory = Directory::with_subid_line(line);
        assert_eq!(run(&["getsubids", "dana"]).ok(), "0: dana 500000 65536", "{line:?}");
        let fakeroot = isons("map fakeroot dana --kind uid");
        assert_eq!(fakeroot.stdout, "0 70001 1\n1 500000 65536\n");
        fakeroot.fails(0, reason);
    }
}

#[test]
fn new_ranges_and_entries_keep_clear_of_the_sources_ranges() {
    let _directory = Directory::with_subid_line("subid: lab\n");
    set_subid("isons:2900000:1000000\n");
    sh("echo '\ngids dana 4294836224 65536' >> /etc/directory").ok();
    assert_eq!(isons("range alloc web --json").json()["uid"]["start"], 3_101_000);
    isons("range alloc db --base 3010000 --size 5").fails(1, "held by the entry of dana at /etc/nsswitch.conf:3");
    assert_eq!(isons("subid add eli --json").json()["uid"][0]["start"], 4_294_770_688_u32);
    assert!(isons("who 3000007").ok().contains("the entry of dana"));
    sh("rm -r /var/lib/isons").ok();
}

#[test]
fn an_account_that_is_not_listed_owns_entries_and_is_found_by_its_id() {
    let _directory = Directory::with_subid_line("");
    isons("subid add eli").ok();
    sh("echo dana:70900:1 >> /etc/subgid").ok();
    assert!(isons("subid check").ok().contains("subgid:3: note: dana's entry lets containers share"));
    assert_eq!(isons("who 70002 --kind uid").ok(), "uid 70002 is held by user eli");
    apply_as(70_002, "newuidmap", &isons("map fakeroot eli --kind uid").ok()).ok();
    sh("echo dana:70002:1 >> /etc/subuid").ok();
    assert!(isons("subid check").stdout.contains("subuid:3: dana's entry overlaps user eli (uid 70002)"));
}
