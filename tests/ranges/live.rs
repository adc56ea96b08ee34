//! Ids that a live namespace maps are not handed out.

use isons_tests::{Userns, add_user, run};

use crate::{forget_ranges, isons, set_subid};

/// The first range of the built-in pool.
const FIRST: u32 = 1_065_536;

fn free(prefix: &str) -> [serde_json::Value; 2] {
    let range = isons(&format!("{prefix}range free --json")).json();
    ["uid", "gid"].map(|kind| range[kind]["start"].clone())
}

#[test]
fn a_namespace_that_isons_did_not_make_is_avoided_and_named() {
    forget_ranges();
    let namespace = Userns::new();
    namespace.write("uid_map", format!("0 {} 10", FIRST + 5)).unwrap();
    assert_eq!(free(""), [FIRST + 15, FIRST]);
    assert_eq!(free("--root / "), [FIRST, FIRST]);
    let holder = format!("namespace {}, owner uid 0, pid {}", namespace.inode(), namespace.pid());
    isons(&format!("range alloc web --base {FIRST}")).fails(1, &holder);
}

#[test]
fn a_released_range_stays_out_of_reach_until_its_namespace_ends() {
    forget_ranges();
    isons("range alloc web").ok();
    let namespace = Userns::new();
    namespace.map(&format!("0 {FIRST} 65536")).unwrap();
    let released = isons("range release web");
    released.fails(0, &format!("still in use by namespace {}", namespace.inode()));

    // Only a descriptor keeps it alive now.
    let descriptor = namespace.open();
    drop(namespace);
    assert_eq!(isons("range alloc db --json").json()["uid"]["start"], FIRST + 65_536);
    let by_base = format!("range alloc mail --base {FIRST} --json");
    isons(&by_base).fails(1, "held by namespace");
    drop(descriptor);
    assert_eq!(isons(&by_base).json()["uid"]["start"], FIRST);
    assert_eq!(isons("range release mail").stderr, "");
}

#[test]
fn a_new_entry_avoids_a_live_block_but_not_a_namespace_that_maps_everything() {
    forget_ranges();
    add_user("alice", 1000);
    set_subid("");
    let [block, everything] = [Userns::new(), Userns::new()];
    block.map("0 4294836224 65536").unwrap();
    everything.map("0 0 4294967295").unwrap();
    assert_eq!(isons("subid add alice --json").json()["uid"][0]["start"], 4_294_770_688u32);
}

#[test]
fn a_user_may_read_the_store_whatever_roots_umask_but_not_change_it() {
    forget_ranges();
    run(&["sh", "-c", "mkdir -p /var/lib; umask 077; isons range alloc web"]).ok();
    assert_eq!(isons_tests::run_as(1000, &["isons", "range", "export", "web"]).json()[0]["Hostid"], FIRST);
    isons_tests::run_as(1000, &["isons", "range", "release", "web"]).fails(1, "run it as root");
}
