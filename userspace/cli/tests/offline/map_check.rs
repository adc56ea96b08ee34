//! `isons map check`. The guest tests compare it with the kernel and `newuidmap`.

use serde_json::json;

use crate::root::Root;

const ALL: &str = "root:0:4294967295\n";

/// The faults as `LINE CODE`.
fn faults(root: &Root, arguments: &str) -> Vec<String> {
    let ran = root.run(&format!("map check {arguments} --json"));
    let report = ran.json();
    let faults = report["faults"].as_array().unwrap();
    ran.exits(i32::from(!faults.is_empty()));
    faults.iter().map(|fault| format!("{} {}", fault["line"], fault["code"].as_str().unwrap())).collect()
}

#[test]
fn every_reason_is_given_with_its_line() {
    let map = "u 0 5000 10\nu 9 6000 1\nu 20 5009 2\ng 0 5000 0\ng 4294967295 1 1\ng 1 4294967296 1\nu 30 900000 1\n";
    let root = Root::new("root:1:10000\n").with("m", map);
    let expected = ["2 overlap", "3 overlap", "4 empty", "5 past-32-bits", "6 past-32-bits", "7 not-delegated"];
    assert_eq!(faults(&root, "@m"), expected);
    root.refused("map check @m").says(&["m:3: u:20:5009:2 overlaps u:0:5000:10 (m:1) in host uid 5009", "6 faults"]);
    assert_eq!(faults(&root, "5000:0"), ["null empty"; 2]);
}

#[test]
fn an_extent_in_json_has_the_line_of_its_object() {
    let extent = |inside| json!({"containerID": inside, "hostID": 5000, "size": 1});
    let root = Root::new(ALL).with("m", format!("{:#}", json!({"linux": {"uidMappings": [extent(0), extent(1)]}})));
    assert_eq!(faults(&root, "@m"), ["10 overlap"]);
}

#[test]
fn the_kernels_limits_are_named() {
    let lines = |count: u32, from: u32| (0..count).map(|n| format!("u {n} {} 1\n", from + n)).collect::<String>();
    for (map, expected) in
        [(lines(340, 1), &[][..]), (lines(341, 1), &["null too-many"]), (lines(340, 100_000), &["null too-long"])]
    {
        assert_eq!(faults(&Root::new(ALL).with("m", map), "@m"), expected);
    }
}

#[test]
fn the_lines_that_it_prints_delegate_just_what_is_missing() {
    let root = Root::new("bob:200000:100\n1001:200100:50\n");
    let check = "map check 0:1001:1,u:1:199990:200,g:1:200000:150,g:500:44:1 --user bob";
    root.refused(check).says(&["add to /etc/subuid:\nbob:199990:10\nbob:200150:40\nadd to /etc/subgid:\nbob:44:1\n"]);
    let added = root.run(&format!("{check} --json")).json()["add"].clone();
    assert_eq!(added, json!({"subuid": ["bob:199990:10", "bob:200150:40"], "subgid": ["bob:44:1"]}));
    root.with_more("etc/subuid", "bob:199990:10\nbob:200150:40\n").with_more("etc/subgid", "bob:44:1\n").ok(check);
}

#[test]
fn a_users_own_id_needs_no_entry_only_by_itself() {
    let root = Root::new("bob:1002:9\n");
    root.ok("map check 0:1001:1,1:1002:9 --user bob");
    root.refused("map check 0:1001:10 --user bob").says(&["bob:1001:1"]);
    root.refused("map check 0:1001:1").says(&["root:1001:1"]);
}

#[test]
fn an_entry_that_newuidmap_does_not_honour_is_pointed_out() {
    for (subid, advice) in [
        ("!bob:200000:65536\n", "subuid:1 is disabled; `isons subid enable bob`"),
        ("\nbob:200000:65536\r\n", "shadow ignores subuid:2, which has a carriage return"),
        ("carol:200000:65536\n", "subuid:1 gives such ids to carol"),
    ] {
        Root::new(subid).refused("map check 200000:65536 --user bob").says(&[advice]);
    }
}

#[test]
fn a_file_that_newuidmap_cannot_open_is_a_fault() {
    let root = Root::new(ALL).with("etc/real", ALL).with_link("etc/subuid", "real").without("etc/subgid");
    root.refused("map check 0:0:1").says(&["/etc/subuid is a symlink", "there is no /etc/subgid"]);
}

#[test]
fn without_shadow_only_the_kernel_judges_roots_map() {
    let files = ["etc/subuid", "etc/subgid", "usr/bin/newuidmap", "usr/bin/newgidmap"];
    let root = files.into_iter().fold(Root::new(""), Root::without);
    root.ok("map check 100000:65536").says(&["no newuidmap to ask"]);
    root.refused("map check 100000:65536 --user bob").says(&["there is no newuidmap"]);
}

#[test]
fn what_is_allowed_but_risky_is_a_warning() {
    let root = Root::new(ALL);
    root.ok("map check 0:0:1").says(&["warning: uid 0 inside is the host's root"]);
    root.ok("map check 1:5000:1").says(&["warning: the map has no uid 0 inside"]);
    root.ok("map check 0:5000:1,u:0:5000:1").says(&["warning: u:0:5000:1 is given twice"]);
    root.refused("map check 0:1002:1 --user bob").says(&["would let bob act as user carol (uid 1002)"]);
    root.refused("map check foreign --user bob").says(&["reach into the foreign range"]);
}
