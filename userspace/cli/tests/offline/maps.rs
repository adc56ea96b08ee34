//! `isons map`.

use crate::root::{Ran, Root};

fn compose(raw: &str, kind: &str) -> Ran {
    Root::new("").with("raw", raw).run(&format!("map compose --base 100000:65536 --raw raw --kind {kind}"))
}

fn fakeroot(subid: &str) -> Ran {
    Root::new(subid).run("map fakeroot alice --kind uid")
}

#[test]
fn each_kind_takes_its_own_lines_and_those_for_both() {
    let raw = "gid 20-29 70-79\nboth 1000 2000\nuid 33 0\n";
    compose(raw, "uid").prints("0 33 1\n1 100001 1999\n2000 1000 1\n2001 102001 63535\n");
    compose(raw, "gid").prints("0 100000 70\n70 20 10\n80 100080 1920\n2000 1000 1\n2001 102001 63535\n");
}

#[test]
fn lines_may_come_in_any_order() {
    for raw in ["uid 8 8\nuid 7 7\n", "uid 7 7\nuid 8 8\n"] {
        compose(raw, "uid").prints("0 100000 7\n7 7 1\n8 8 1\n9 100009 65527\n");
    }
}

#[test]
fn a_host_id_of_the_base_is_refused_unless_a_hole_frees_it() {
    compose("uid 1 1\nuid 100020 30\n", "uid").exits(1).says(&["raw:2", "base", "100020"]);
    compose("uid 100020 0\nuid 100000 20\n", "uid").prints("0 100020 1\n1 100001 19\n20 100000 1\n21 100021 65515\n");
}

#[test]
fn an_id_on_two_lines_is_refused_with_both_lines() {
    compose("uid 1-5 1-5\n\nboth 9 5\n", "uid").exits(1).says(&["raw:3", "line 1", "container uid 5"]);
    compose("gid 1-5 1-5\nboth 5 9\n", "gid").exits(1).says(&["raw:2", "line 1", "host gid 5"]);
}

#[test]
fn container_ids_may_lie_at_or_beyond_the_end_of_the_base() {
    compose("uid 1000 7000000\n", "uid").prints("0 100000 65536\n7000000 1000 1\n");
    compose("uid 10-19 65530-65539\n", "uid").prints("0 100000 65530\n65530 10 10\n");
}

#[test]
fn a_bad_line_is_refused_with_its_place_and_cause() {
    for (line, cause) in [
        ("uid 1-4 1-3", "differ in size"),
        ("uid 9-5 9-5", "ends before it starts"),
        ("uid 4294967295 1", "highest id"),
        ("uid 1 4294967296", "highest id"),
        ("uid -1 1", "neither"),
        ("uid 0x10 1", "neither"),
        ("user 1 1", "uid|gid|both"),
        ("uid 1 1 1", "uid|gid|both"),
        ("u 0 100000 65536", "uid|gid|both"),
    ] {
        compose(&format!("# note\n{line}\n"), "gid").exits(1).says(&["raw:2", cause]);
    }
}

#[test]
fn a_map_past_the_kernels_limits_is_refused_with_the_limit() {
    let lines = |count: u32| (1..=count).map(|n| format!("uid {n} {}\n", 2 * n)).collect::<String>();
    compose(&lines(170), "uid").exits(1).says(&["341 extents", "340"]);
    compose(&lines(50_000), "uid").exits(1).says(&["340"]);
    let long: String = (0..200).map(|n| format!("uid {0} {0}\n", 4_000_000_000u32 + n)).collect();
    compose(&long, "uid").exits(1).says(&["4815 bytes", "4095"]);
}

#[test]
fn extents_are_split_where_the_parents_end() {
    let root = Root::new("").with("parent", "         0       1000          1\n         1     200000      65536\n");
    root.ok("map compose --base 0:300 --parent parent --kind uid").prints("0 0 1\n1 1 299\n");
    root.refused("map compose --base 2:65536 --parent parent --kind uid").says(&["parent", "65537"]);
    let root = root.with("parent", "");
    root.refused("map compose --base 0:1 --parent parent --kind uid").says(&["parent holds no map"]);
    root.with("parent", "0 0 1\n1 1\n")
        .refused("map compose --base 0:1 --parent parent --kind uid")
        .says(&["parent:2"]);
}

#[test]
fn an_endless_input_is_refused_at_the_size_limit() {
    Root::new("").refused("map compose --base 1:1 --raw /dev/zero --kind uid").says(&["1 MiB"]);
}

#[test]
fn a_base_that_is_no_range_is_wrong_usage() {
    for base in ["5", "5:0", "4294901760:65536"] {
        Root::new("").run(&format!("map compose --base {base} --kind uid")).exits(2);
    }
}

#[test]
fn fakeroot_puts_the_user_at_0_and_their_entry_from_1() {
    fakeroot("alice:300000:65536\n").prints("0 1000 1\n1 300000 65536\n");
}

#[test]
fn fakeroot_counts_an_id_once_however_often_it_is_granted() {
    fakeroot("1000:300000:65536\nalice:300000:65536\n").prints("0 1000 1\n1 300000 65536\n");
    fakeroot("alice:900000:10\nalice:300000:40000\nalice:330000:40000\n")
        .prints("0 1000 1\n1 300000 70000\n70001 900000 10\n");
}

#[test]
fn fakeroot_leaves_out_the_users_own_id_and_ids_past_32_bits() {
    fakeroot("alice:999:65537\n").prints("0 1000 1\n1 999 1\n2 1001 65535\n");
    fakeroot("alice:4294901759:70000\n").prints("0 1000 1\n1 4294901759 65536\n");
}

#[test]
fn fakeroot_tells_a_missing_a_small_and_a_disabled_entry_apart() {
    fakeroot("bob:300000:65536\n").exits(1).says(&["no entry", "subid add alice"]);
    fakeroot("alice:300000:4321\n").exits(1).says(&["subuid:1", "4321", "65536"]);
    fakeroot("\n!1000:300000:65536\n").exits(1).says(&["subuid:2", "disabled", "subid enable alice"]);
}

#[test]
fn subgid_names_users_by_uid_and_the_gid_map_starts_at_the_primary_group() {
    let root = Root::new("50:100000:65536\n2000:200000:65536\n").with_more("etc/passwd", "dan:x:2000:50::/:\n");
    root.ok("map fakeroot dan --kind gid").prints("0 50 1\n1 200000 65536\n");
}

#[test]
fn an_entry_under_another_name_of_the_same_uid_counts() {
    let root = Root::new("ally:200000:65536\n").with_more("etc/passwd", "ally:x:1000:1000::/:\n");
    root.ok("map fakeroot alice --kind uid").prints("0 1000 1\n1 200000 65536\n");
}
