//! `isons subid list`, `add`, `remove`, `enable` and `disable`.

use serde_json::json;

use crate::root::Root;

const ALICE: &str = "1000:4294836224:65536\n";

#[test]
fn entries_go_from_the_top_down_and_a_disabled_one_stays_reserved() {
    let root = Root::new("");
    root.ok("subid add alice");
    root.assert_subid(ALICE);
    root.ok("subid disable alice");
    root.ok("subid add 1002");
    root.assert_subid(&format!("!{ALICE}1002:4294770688:65536\n"));
    root.ok("subid enable alice");
    root.ok("subid remove carol").says(&["files may still carry"]);
    root.assert_subid(ALICE);
    root.ok("subid check");
}

#[test]
fn repeating_an_edit_succeeds_and_says_that_nothing_changed() {
    let root = Root::new("");
    for verb in ["add", "disable", "enable"] {
        assert_eq!(root.json(&format!("subid {verb} alice"))["changed"], true);
        let before = (root.read("etc/subuid"), root.read("etc/subuid-"));
        assert_eq!(root.json(&format!("subid {verb} alice"))["changed"], false);
        assert_eq!((root.read("etc/subuid"), root.read("etc/subuid-")), before);
    }
}

#[test]
fn add_leaves_an_entry_by_name_or_a_disabled_one_as_it_is() {
    for subid in ["alice:100000:65536\n", "!alice:100000:65536\n"] {
        let root = Root::new(subid);
        let ran = root.ok("subid add alice");
        root.assert_subid(subid);
        assert_eq!(ran.stderr.contains("subid enable alice"), subid.starts_with('!'));
    }
}

#[test]
fn add_tops_up_entries_that_are_too_small() {
    let root = Root::new("alice:100000:1000\n");
    root.ok("subid add alice");
    root.assert_subid(&format!("alice:100000:1000\n{ALICE}"));
}

#[test]
fn add_completes_an_entry_that_only_one_file_has() {
    let root = Root::new("").with("etc/subuid", "1000:200000:65536\n");
    root.ok("subid add alice");
    root.assert_subid("1000:200000:65536\n");

    let root = Root::new("bob:200000:65536\n").with("etc/subuid", "1000:200000:65536\n");
    root.ok("subid add alice");
    assert_eq!(root.read("etc/subgid"), format!("bob:200000:65536\n{ALICE}"));
}

#[test]
fn add_avoids_whatever_touches_a_block_in_either_file() {
    let root = Root::new("")
        .with("etc/subgid", "bob:4294901759:99999999999\n")
        .with_more("etc/passwd", "dan:x:4294770688:100::/:\n")
        .with_more("etc/group", "staff:x:4294770687:\n");
    root.ok("subid add alice");
    assert_eq!(root.read("etc/subuid"), "1000:4294639616:65536\n");
}

#[test]
fn add_says_so_when_no_block_is_left() {
    Root::new("bob:65536:4294901759\n").refused("subid add alice").says(&["no block"]);
}

#[test]
fn a_last_line_without_a_newline_is_not_joined_to_the_new_one() {
    let root = Root::new("carol:200000:65536");
    root.ok("subid add alice");
    root.assert_subid(&format!("carol:200000:65536\n{ALICE}"));
}

#[test]
fn every_other_byte_survives_an_edit() {
    let file = |mark: &[u8]| [b"# caf\xe9\r\n\n???\n\t", mark, b"carol:0x30d40:65536 # why\nbob:1:2"].concat();
    let root = Root::new(file(b""));
    let entries = json!([{"owner": "carol", "start": 200_000, "count": 65_536, "enabled": true}]);
    assert_eq!(root.json("subid list carol"), json!({"uid": entries, "gid": entries}));
    root.ok("subid disable carol");
    assert_eq!(std::fs::read(root.path("etc/subuid")).unwrap(), file(b"!"));
    root.ok("subid enable carol");
    assert_eq!(std::fs::read(root.path("etc/subgid")).unwrap(), file(b""));
}

#[test]
fn the_entry_of_a_deleted_account_is_kept_until_it_is_removed() {
    let root = Root::new("former:4294836224:65536\n");
    root.ok("subid add alice");
    root.ok("subid remove former");
    root.assert_subid("1000:4294770688:65536\n");
}

#[test]
fn remove_takes_the_entries_by_name_and_by_uid_and_no_others() {
    let root = Root::new("bob:1:1\nbobby:2:1\n!1001:3:1\n10010:4:1\n");
    root.ok("subid remove bob");
    root.assert_subid("bobby:2:1\n10010:4:1\n");
}

#[test]
fn an_unknown_user_is_refused_by_name() {
    for verb in ["add", "remove", "enable", "disable", "list"] {
        Root::new(ALICE).refused(&format!("subid {verb} mallory")).says(&["mallory"]);
    }
}

#[test]
fn a_name_with_a_colon_or_a_newline_never_reaches_a_file() {
    let root = Root::new(ALICE);
    for name in ["bob:0:65536", "bob\nroot:0:1", "!bob", "1000:4294836224"] {
        for verb in ["add", "remove", "enable", "disable"] {
            assert_eq!(root.refused(&format!("subid {verb} {name}")).stderr.lines().count(), 2);
        }
    }
    root.assert_subid(ALICE);
}

#[test]
fn a_hostile_owner_stays_text() {
    let root = Root::new("\u{1b}[2J\"x:100000:65536\n");
    for arguments in ["subid list", "subid check", "doctor"] {
        root.run(arguments).says(&[r#"\u{1b}[2J"x"#]);
    }
    assert_eq!(root.json("subid list")["uid"][0]["owner"], "\u{1b}[2J\"x");
}
