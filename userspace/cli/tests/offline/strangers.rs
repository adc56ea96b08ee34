//! Ids that are or were someone's go to nobody else.

use crate::root::{POOL, Root};

const RELEASED: &str = "var/lib/isons/released.json";
const SSSD: &str = "passwd: files sss [NOTFOUND=return] systemd\ngroup: files sss\n";

#[test]
fn released_ids_are_used_only_when_no_others_fit_and_then_with_a_warning() {
    let root = Root::new("root:100000:262144\n");
    assert_eq!(root.alloc("a"), 165_536);
    root.ok("range release a");
    assert_eq!(root.json("range free")["uid"]["start"], 231_072);
    assert_eq!([root.alloc("b"), root.alloc("c")], [231_072, 296_608]);
    let warning = ["warning: uids 165536-231071 were those of range a", "warning: gids 165536-231071"];
    root.ok("range free --random").says(&warning);
    root.ok("range alloc d").says(&warning);
    assert_eq!(root.alloc("d"), 165_536);
    assert_eq!(root.ok("range export d").stderr, "");
}

#[test]
fn released_ids_can_be_asked_for_by_their_base() {
    let root = Root::new(POOL);
    root.ok("range alloc a");
    root.ok("range release a");
    root.ok("range alloc b --base 200000").says(&["warning: uids 200000-231071 were those of range a"]);
}

#[test]
fn a_record_of_released_ids_that_cannot_be_read_stops_an_allocation_and_is_kept() {
    for (text, cause) in [("{", "is damaged"), (r#"{"version": 2}"#, "format version 2")] {
        let root = Root::new(POOL);
        root.ok("range alloc a");
        let root = root.with(RELEASED, text);
        for command in ["range alloc b", "range release a"] {
            root.refused(command).says(&[RELEASED, cause]);
        }
        assert_eq!(root.read(RELEASED), text);
        root.ok("range export a");
    }
}

#[track_caller]
fn assert_refused_everywhere(root: Root, name: &str, holder: &str) {
    let root = root.with("tree/file", "");
    for command in [
        "range export NAME",
        "range alloc NAME",
        "map convert NAME --format lxc",
        "map check NAME",
        "shift tree --from host --to NAME --dry-run",
    ] {
        root.refused(&command.replace("NAME", name)).says(&[&format!("range {name} shares"), holder]);
    }
    root.run(&format!("run --range {name} -- true")).exits(125).says(&[holder]);
    root.ok("range list").says(&[holder]);
    // That is the way out.
    let from = root.run(&format!("shift tree --from {name} --to foreign --dry-run"));
    from.says(&[&format!("warning: range {name} shares")]);
}

#[test]
fn a_default_that_has_moved_onto_someone_is_refused_by_every_command() {
    let moved = |subid: &str| {
        let root = Root::new(POOL).with("raw", "both 700000 5\n");
        root.ok("range alloc web --raw raw");
        root.with("etc/subuid", subid).with("etc/subgid", subid)
    };
    moved("root:170000:900000\n").ok("range export web");
    assert_refused_everywhere(moved("root:170000:900000\n"), "default", "range web");
    assert_refused_everywhere(moved("root:690000:900000\n"), "default", "a raw line of range web");
    assert_refused_everywhere(moved("root:300000:900000\nbob:365535:65536\n"), "default", "the entry of bob");
    assert_refused_everywhere(moved("root:1000:900000\n"), "default", "user alice");
}

#[test]
fn a_range_whose_ids_have_become_anothers_is_refused_by_every_command() {
    let with = |file, line| {
        let root = Root::new(POOL);
        root.ok("range alloc web");
        root.with_more(file, line)
    };
    assert_refused_everywhere(with("etc/subgid", "!bob:231071:65536\n"), "web", "the disabled entry of bob");
    assert_refused_everywhere(with("etc/group", "staff:x:170000:\n"), "web", "group staff");
    with("etc/group", "staff:x:170000:\n").refused("doctor").says(&["range web shares gid 170000"]);
    with("etc/subuid", "lxd:100000:1000000\n!incus:100000:1000000\n").ok("range export web");
}

#[test]
fn a_pool_keeps_clear_of_a_directory_that_lists_no_accounts() {
    let beside_sssd = |subid| Root::new(subid).with("etc/nsswitch.conf", SSSD);
    for command in ["range alloc web", "range export default", "range free"] {
        let ran = beside_sssd("root:1000000:1000000000\n").refused(command);
        ran.says(&["the directory service `sss`", "200000-2000200000", "`root:2147418112:1000000000`"]);
    }
    assert_eq!(beside_sssd("root:1000000:2100000000\n").alloc("default"), 2_000_200_001);
    beside_sssd(POOL).refused("range alloc web").says(&["the directory service `sss`"]);
    beside_sssd(POOL).refused("range alloc web --base 500000").says(&["the directory service `sss`"]);

    let parts = ["etc/subuid", "etc/subgid", "usr/bin/newuidmap", "usr/bin/newgidmap"];
    parts.into_iter().fold(beside_sssd(""), Root::without).refused("range free").says(&["`sss`", "uidmap"]);

    let low = beside_sssd("carol:1000000000:3294967295\n").json("subid add bob");
    assert_eq!(low["uid"][0]["start"], 131_072);
}

#[test]
fn a_pool_that_was_named_for_isons_and_sources_that_list_their_accounts_are_trusted() {
    assert_eq!(Root::new("isons:1000000:1000000\n").with("etc/nsswitch.conf", SSSD).alloc("web"), 1_065_536);
    let listing = "passwd: compat systemd\ngroup: files [SUCCESS=merge] systemd # sss\nshadow: files sss\n";
    assert_eq!(Root::new(POOL).with("etc/nsswitch.conf", listing).alloc("web"), 165_536);
}

#[test]
fn a_pool_keeps_clear_of_the_subordinate_ids_of_freeipa() {
    let root = Root::new("root:2200000000:1000000\n").with("etc/nsswitch.conf", "subid: sss\n");
    root.refused("range free").says(&["the directory service `sss`", "2147483648-4294967294"]);
}

#[test]
fn who_names_what_isons_itself_keeps() {
    let root = Root::new(POOL).with("etc/nsswitch.conf", "passwd: files\n");
    root.ok("who 2147352580").says(&["uid 2147352580 is held by the foreign range"]);
    assert_eq!(root.json("who 2147352580")["gid"][0]["type"], "foreign");
    root.ok("range alloc old --base 400000");
    root.ok("range release old");
    root.ok("who 400001").says(&["the entry of root", "the released range old"]);
    root.refused("who 5000000").says(&["nothing holds"]);

    let parts = ["etc/subuid", "etc/subgid", "usr/bin/newuidmap", "usr/bin/newgidmap"];
    parts.into_iter().fold(Root::new(""), Root::without).refused("who 5000000").says(&["the built-in pool"]);
    root.with("etc/nsswitch.conf", SSSD).refused("who 5000000").says(&["the directory service `sss`"]);
}
