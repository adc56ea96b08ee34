//! `isons range`.

use serde_json::json;

use crate::root::{POOL, Root};

#[test]
fn ranges_follow_the_default_one() {
    let root = Root::new(POOL);
    assert_eq!(root.alloc("default"), 100_000);
    assert_eq!(root.alloc("web"), 165_536);
    assert_eq!(root.alloc("db --size 70000"), 231_072);
    assert_eq!(root.alloc("large --size 65537"), 301_072);
}

#[test]
fn the_same_request_gives_the_same_range_and_changes_nothing() {
    let root = Root::new(POOL);
    let ids = json!({"start": 165_536, "count": 65_536});
    assert_eq!(root.json("range alloc web"), json!({"name": "web", "uid": ids, "gid": ids, "changed": true}));
    assert_eq!(root.json("range alloc web"), json!({"name": "web", "uid": ids, "gid": ids, "changed": false}));
}

#[test]
fn another_request_under_a_taken_name_is_refused() {
    let root = Root::new(POOL).with("one", "both 5 5\nuid 7 7\n").with("same", "UID 7-7 7\ngid 5 5\nuid 5 5\n");
    root.ok("range alloc web --raw one");
    assert_eq!(root.json("range alloc web --raw same --base 165536")["changed"], false);
    root.refused("range alloc web").says(&["other raw lines", "range release web"]);
    root.refused("range alloc web --raw one --size 70000").says(&["another size"]);
    root.refused("range alloc web --raw one --base 400000").says(&["another base"]);
}

#[test]
fn a_fixed_base_names_what_it_would_overlap() {
    let root = Root::new(format!("{POOL}!bob:600000:65536\n")).with_more("etc/group", "staff:x:800000:\n");
    root.ok("range alloc shop --base 400000");
    root.refused("range alloc next --base 465535").says(&["range shop", "range free"]);
    root.refused("range alloc next --base 165535").says(&["range default"]);
    root.refused("range alloc next --base 590000").says(&["bob", "subuid:2"]);
    root.refused("range alloc next --base 790000").says(&["group staff"]);
    assert_eq!(root.alloc("next --base 465536"), 465_536);
}

#[test]
fn a_fixed_base_keeps_the_whole_range_in_the_pool() {
    let root = Root::new(POOL);
    root.refused("range alloc web --base 1034465").says(&["pool", "100000-1099999"]);
    root.refused("range alloc web --base 4294967295").says(&["32 bits"]);
    root.ok("range alloc web --base 1034464");
}

#[test]
fn a_full_pool_says_how_large_it_must_be() {
    Root::new("root:200000:65536\n").refused("range alloc web").says(&["131072", "/etc/subuid"]);
}

#[test]
fn uids_and_gids_come_each_from_their_own_pool() {
    let range = Root::new(POOL).with("etc/subgid", "root:3000000:200000\n").json("range alloc web");
    assert_eq!([&range["uid"]["start"], &range["gid"]["start"]], [165_536, 3_065_536]);
}

#[test]
fn a_pool_may_be_several_entries() {
    assert_eq!(Root::new("root:5000000:100000\nroot:100000:65536\n").alloc("web"), 5_000_000);
    assert_eq!(Root::new("root:100000:60000\n0:160000:80000\n").alloc("web"), 165_536);
    assert_eq!(Root::new("root:1000:1\nroot:100000:200000\n").alloc("default"), 100_000);
}

#[test]
fn the_pool_is_that_of_the_first_owner_who_has_one() {
    let (lxd, isons) = ("lxd:2000000:200000\n", "isons:3000000:200000\n");
    assert_eq!(Root::new([lxd, POOL, isons].concat()).alloc("default"), 3_000_000);
    assert_eq!(Root::new([lxd, POOL].concat()).alloc("default"), 100_000);
    assert_eq!(Root::new([lxd, "!", POOL].concat()).alloc("default"), 2_000_000);
}

#[test]
fn users_entries_and_accounts_are_passed_over_and_managers_entries_are_not() {
    assert_eq!(Root::new(format!("{POOL}bob:170000:65536\n")).alloc("web"), 235_536);
    assert_eq!(Root::new(format!("{POOL} bob:170000:65536 # hidden from shadow\n")).alloc("web"), 235_536);
    assert_eq!(Root::new(format!("{POOL}incus:100000:1000000\nlxd:100000:1000000\n")).alloc("web"), 165_536);
    let range = Root::new(POOL).with_more("etc/passwd", "dan:x:200000:210000::/:\n").json("range alloc web");
    assert_eq!([&range["uid"]["start"], &range["gid"]["start"]], [200_001, 210_001]);
}

#[test]
fn a_host_with_nothing_of_shadow_has_a_built_in_pool() {
    let parts = ["etc/subuid", "etc/subgid", "usr/bin/newuidmap", "usr/bin/newgidmap"];
    assert_eq!(parts.into_iter().fold(Root::new(""), Root::without).alloc("web"), 1_065_536);
}

#[test]
fn a_host_with_part_of_shadow_is_told_what_is_missing() {
    Root::new(POOL).without("usr/bin/newuidmap").refused("range alloc web").says(&["missing newuidmap\n", "uidmap`"]);
    Root::new(POOL).without("etc/subgid").refused("range alloc web").says(&["missing /etc/subgid\n"]);
}

#[test]
fn a_pool_without_65536_ids_in_a_row_is_refused_even_for_a_small_range() {
    Root::new("lxd:100000:65535\nlxd:200000:9\n").refused("range alloc web --size 5").says(&["65536", "65535"]);
    Root::new(POOL).with("etc/subgid", "").refused("range alloc web").says(&["65536 gids", "subgid"]);
    Root::new("bob:100000:1000000\n").refused("range alloc web").says(&["no pool", "usermod"]);
}

#[test]
fn a_pool_that_starts_at_0_never_gives_a_container_the_hosts_root() {
    let root = Root::new(POOL).with("etc/subgid", "root:0:1000000\n");
    for verb in ["alloc", "export"] {
        root.refused(&format!("range {verb} default")).says(&["gid 0", "/etc/subgid"]);
    }
    assert_eq!(root.json("range alloc web")["gid"]["start"], 65_536);
}

#[test]
fn a_line_that_reserves_nothing_is_named_wherever_it_could_have_mattered() {
    Root::new(format!("{POOL}bob 165536 65536\n")).ok("range alloc web").says(&["warning", "subuid:2"]);
    Root::new("root;100000;1000000\n").refused("range alloc web").says(&["no pool", "subuid:1"]);
    Root::new(POOL).with("etc/subgid", "root:100,000:1,000,000\n").refused("range free").says(&["subgid:1"]);
}

#[test]
fn export_gives_lxds_json_with_the_raw_lines_applied() {
    let root = Root::new(POOL).with("raw", "uid 1000 0\n");
    root.ok("range alloc web --raw raw");
    let entry = |uid: bool, host: u32, inside: u32, count: u32| json!({"Isuid": uid, "Isgid": !uid, "Hostid": host, "Nsid": inside, "Maprange": count});
    let expected = json!([entry(true, 1000, 0, 1), entry(true, 165_537, 1, 65_535), entry(false, 165_536, 0, 65_536)]);
    assert_eq!(root.ok("range export web").json(), expected);
    assert_eq!(root.ok("range export default").json()[0]["Hostid"], 100_000);
    root.refused("range export db").says(&["no range named db"]);
}

#[test]
fn raw_lines_and_other_ranges_keep_out_of_each_other() {
    let root = Root::new(POOL).with("raw", "both 170000 5\n").with("intruding", "\ngid 170001 5\n");
    assert_eq!(root.alloc("web --raw raw"), 170_001);
    root.refused("range alloc db --raw intruding").says(&["intruding:2", "range web"]);
    root.refused("range alloc db --base 169000 --size 1001").says(&["raw line of range web"]);
}

#[test]
fn free_reserves_nothing_and_random_picks_only_free_ranges() {
    let root = Root::new(format!("{POOL}bob:165536:600000\n"));
    assert_eq!(root.json("range free"), root.json("range free"));
    assert_eq!(root.json("range free --size 7")["uid"], json!({"start": 765_536, "count": 7}));
    let picks: Vec<_> = (0..8).map(|_| root.json("range free --random --size 10")["uid"]["start"].as_u64()).collect();
    assert!(picks.iter().all(|start| (765_536..=1_099_990).contains(&start.unwrap())), "{picks:?}");
    assert!(picks.iter().any(|start| *start != picks[0]), "{picks:?}");
    root.refused("range free --random --size 400000");
}

#[test]
fn list_says_how_full_the_pool_is_and_what_has_drifted() {
    let root = Root::new(POOL);
    root.ok("range alloc web");
    let listing = root.json("range list");
    assert_eq!([&listing["ranges"][0]["name"], &listing["ranges"][1]["name"]], ["default", "web"]);
    assert_eq!(listing["pool"]["gid"]["free"], 1_000_000 - 2 * 65_536);
    assert_eq!(root.ok("range list").stderr, "");
    let root = root.with_more("etc/subuid", "bob:231071:65536\n");
    root.ok("range list").says(&["range web shares uid 231071 with the entry of bob"]);
    root.with("etc/subuid", "").ok("range list").says(&["165536-231071", "the pool needs"]);
}

#[test]
fn only_a_stored_range_can_be_released() {
    Root::new(POOL).refused("range release default").says(&["cannot be released"]);
    Root::new(POOL).refused("range release web").says(&["no range named web"]);
}

#[test]
fn a_name_that_could_break_a_file_or_a_terminal_is_refused() {
    let root = Root::new(POOL);
    for name in ["a:b", "a\nb", "../a", "\u{1b}[2J", "", &"a".repeat(129)] {
        let ran = root.refused(&format!("range alloc {name}"));
        assert_eq!((ran.stderr.lines().count(), ran.stderr.contains('\u{1b}')), (2, false), "{ran:?}");
    }
    assert!(!root.path("var").exists());
}
