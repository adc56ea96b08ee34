//! Set-ups that are wrong or risky, and what is said about them.

use serde_json::json;

use crate::root::{POOL, Root, STORE};

const FOREIGN: u64 = 2_147_352_576;

#[test]
fn a_map_with_the_hosts_root_in_it_is_never_silent() {
    for (raw, warning) in [
        ("uid 0 0\n", "uid 0 inside is the host's root"),
        ("gid 0-3 50-53\n", "gid 50 inside is the host's group root"),
    ] {
        let root = Root::new(POOL).with("raw", raw);
        let alloc = "range alloc web --raw raw";
        let compose = "map compose --base 5000:99 --raw raw --format lxc";
        for command in [alloc, alloc, "range list", "range export web", "map convert web --format oci", compose] {
            root.ok(command).says(&["warning: ", warning]);
        }
    }
    assert_eq!(Root::new(POOL).with("raw", "both 1000 0\n").ok("range alloc web --raw raw").stderr, "");
}

#[test]
fn a_range_that_no_map_can_name_is_pointed_out() {
    Root::new(POOL).ok("range alloc host").says(&["warning: as a MAP, `host`"]);
}

#[test]
fn an_entry_that_is_one_short_for_holding_the_users_own_id_says_so() {
    let root = Root::new("erin:300000:65536\n").with_more("etc/passwd", "erin:x:300500:300700::/:\n");
    root.refused("map fakeroot erin --kind uid").says(&["65535 usable uids", "erin's own uid 300500"]);
    root.refused("map fakeroot erin --kind gid").says(&["65535 usable gids", "erin's own gid 300700"]);
}

#[test]
fn ids_that_their_owner_may_use_anyway_are_shared_on_purpose() {
    let with = |file: &str, lines: &str| {
        Root::new("bob:200000:65536\ncarol:300000:65536\nroot:400000:65536\n")
            .with_more("etc/group", "video:x:44:carol,bob\nrender:x:45:bob\n")
            .with_more(file, lines)
    };
    for lines in ["bob:44:1\n1002:44:1\n", "bob:44:2\n", "carol:1002:1\n", "root:45:1\n"] {
        with("etc/subgid", lines).ok("subid check").says(&["subgid:4: note: ", "share the host's gid"]);
    }
    with("etc/subuid", "root:1001:1\nbob:1001:1\n").ok("subid check");
    for (file, lines, account) in [
        ("etc/subgid", "carol:45:1\n", "group render"),
        ("etc/subgid", "carol:44:2\n", "group video"),
        ("etc/subuid", "carol:1001:1\n", "user bob"),
        ("etc/subuid", "root:1000:1000\n", "user alice"),
    ] {
        with(file, lines).refused("subid check").says(&[&format!("entry overlaps {account}")]);
    }
}

#[test]
fn the_foreign_range_is_handed_out_by_no_command() {
    let root = Root::new(format!("root:{}:400000\n", FOREIGN - 100)).with("raw", format!("uid {} 5\n", FOREIGN + 9));
    assert_eq!(root.json("range list")["ranges"][0]["uid"]["start"], FOREIGN + 65_536);
    assert_eq!(root.json("range free --size 101")["uid"]["start"], FOREIGN + 2 * 65_536);
    root.refused(&format!("range alloc a --size 1 --base {FOREIGN}")).says(&["foreign range"]);
    root.refused("range alloc a --raw raw").says(&["raw:1: the foreign range holds"]);
    root.ok("subid check").says(&["subuid:1: note: root's entry reaches into the foreign range"]);
    Root::new(format!("root:{FOREIGN}:70000\n")).refused("range free").says(&["4464 outside the foreign range"]);

    let root = Root::new(format!("carol:{}:2147549183\n", FOREIGN + 65_536));
    assert_eq!(root.json("subid add bob")["uid"][0]["start"], FOREIGN - 65_536);
    let root = Root::new("").with("etc/subuid", format!("bob:{FOREIGN}:65536\n"));
    assert_eq!(root.json("subid add bob")["gid"][0]["start"], 4_294_836_224_u64);
    root.ok("map fakeroot bob --kind uid").says(&["warning: bob's uids reach into the foreign range"]);
}

#[test]
fn a_proposed_pool_is_clear_of_entries_and_accounts() {
    let root = Root::new("").with("etc/subgid", "bob:1500000:65536\n").with_more("etc/passwd", "far:x:2000000:1::/:\n");
    root.refused("range alloc a").says(&["--add-subuids 2000001-1002000000 "]);
    Root::new("lxd:1000000:10\n!bob:3000000:1\n").refused("range alloc a").says(&["`lxd:3000001:1000000000`"]);
    Root::new("bob:100000:4294000000\n")
        .with_more("etc/subgid", "carol:4294100000:867295\n")
        .refused("range free")
        .says(&["no room"]);
}

#[test]
fn a_source_in_nsswitch_is_named_and_never_mistaken_for_the_files() {
    let root =
        Root::new(format!("{POOL}bob:2000000:65536\n")).with("etc/nsswitch.conf", "# subid: files\nSubID:\tsss\n");
    let named = "the subid source `sss` (/etc/nsswitch.conf:2)";
    for command in ["subid list", "subid check", "subid add carol", "subid disable carol", "range free", "doctor"] {
        root.ok(command).says(&[named]);
    }
    for command in ["map fakeroot bob --kind uid", "map check 2000000:10 --user bob"] {
        root.refused(command).says(&[named, "under --root"]);
    }
}

#[test]
fn a_source_that_shadow_passes_over_leaves_the_files_in_force() {
    let with =
        |line| Root::new("bob:2000000:65536\n").with("etc/nsswitch.conf", line).ok("map fakeroot bob --kind uid");
    with("subid: files sss\n").says(&["only the first source"]);
    with("subid: sss\r\n").says(&["carriage return"]);
    with("  subid: sss\n").says(&["does not start with exactly `subid:`"]);
    for line in ["subid: files\nsubid: sss\n", "subid:\n", "#subid: sss\n"] {
        assert_eq!(with(line).stderr, "");
    }
}

#[test]
fn ranges_that_clash_in_a_merged_store_are_named_wherever_they_are_used() {
    let range = |name, uid, gid| json!({"name": name, "uid": {"start": uid, "count": 100}, "gid": {"start": gid, "count": 100}});
    let ranges = [
        range("a", 200_000, 200_000),
        range("b", 300_000, 200_099),
        range("c", 400_000, 400_000),
        range("c", 500_000, 500_000),
        range("d", 600_000, 600_000),
    ];
    let root = Root::new(POOL).with(STORE, json!({"version": 1, "ranges": ranges}).to_string());
    for command in ["range list", "range export a", "range alloc b --size 100", "map convert b --format lxc"] {
        let ran = root.run(command).exits(i32::from(command != "range list"));
        ran.says(&["shares gid 200099 with range"]);
    }
    root.ok("range export c").says(&["named c too, so the one with uids 500000-500099 cannot be used"]);
    assert_eq!(root.ok("range export d").stderr, "");
    root.refused("doctor").says(&["named c too"]);
}

#[test]
fn accounts_that_the_c_library_misses_keep_their_ids_and_are_reported() {
    let accounts = "root:x:0:0::/:\nerin:x:165540:165540::/:\n";
    for (bytes, how) in
        crate::saved_files::saved(accounts).into_iter().filter(|(_, how)| ["CR alone", "UTF-16"].contains(how))
    {
        for (file, kind) in [("etc/passwd", "uid"), ("etc/group", "gid")] {
            let root = Root::new(POOL).with(file, &bytes);
            let ran = root.ok("range free --json");
            ran.says(&[&format!("warning: /{file}"), how]);
            assert_eq!(ran.json()[kind]["start"], 165_541);
            root.refused("subid check").says(&[how, "erin"]);
            root.refused("doctor").says(&[how]);
        }
    }
}
