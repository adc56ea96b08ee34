//! `isons subid check`.

use crate::root::Root;

/// The findings in subuid, as `LINE CODE`.
fn findings(root: &Root) -> Vec<String> {
    let report = root.run("subid check --json").json();
    let in_subuid = report["findings"].as_array().unwrap().iter().filter(|found| found["file"] == "/etc/subuid");
    in_subuid.map(|found| format!("{} {}", found["line"], found["code"].as_str().unwrap())).collect()
}

#[test]
fn what_installers_write_is_no_fault() {
    let root = Root::new(
        "alice:100000:65536\nbob:165536:65536\nroot:1000000:1000000000\nlxd:1000000:1000000000\n\
         containers:2147483647:2147483648\n",
    );
    root.ok("subid check").prints("no faults in /etc/subuid and /etc/subgid\n");
}

#[test]
fn an_overlap_names_both_users_and_both_lines() {
    let root = Root::new("bob:265535:65536\ncarol:500000:65536\n!alice:200000:65536\n");
    root.refused("subid check").says(&["/etc/subuid:3: alice's entry overlaps bob's (subuid:1) in uid 265535"]);
    assert_eq!(findings(&Root::new("root:100000:1000000\nalice:200000:65536\n")), ["2 overlap"]);
}

#[test]
fn an_account_inside_an_entry_is_named() {
    let root = Root::new("bob:600000:900000000\n").with_more("etc/passwd", "from-ldap:x:500100200:100::/:\n");
    root.refused("subid check").says(&["subuid:1", "user from-ldap (uid 500100200)"]);
    let root = Root::new("bob:600000:65536\n").with_more("etc/group", "staff:x:665535:\n");
    root.refused("subid check").says(&["subgid:1", "group staff"]);
}

#[test]
fn a_leading_zero_is_read_as_octal_reported_and_never_guessed_at() {
    let root = Root::new("bob:01000000:65536\n");
    assert_eq!(root.json("subid list")["uid"][0]["start"], 262_144);
    root.refused("subid check --fix").says(&["octal", "bob:262144:65536"]);
    root.assert_subid("bob:01000000:65536\n");
}

#[test]
fn each_sort_of_fault_has_its_code() {
    for (subid, expected) in [
        ("bob:100000:65535\n", &["1 too-few"][..]),
        ("bob:100000:30000\n1001:200000:35536\n", &[]),
        ("bob:100000:40000\nbob:100001:40000\n", &["1 too-few", "2 repeated"]),
        ("bob:4294901759:65536\n", &[]),
        ("bob:4294901759:65537\n", &["1 past-32-bits"]),
        ("bob:100000:65536\nbob:4294967296:1\n", &["2 past-32-bits"]),
        ("bob:100000:65536\nbob:5:0\n", &["2 empty"]),
        ("former:100000:65536\n4321:200000:65536\n", &["1 no-account", "2 no-account"]),
        (
            "bob:100000\n:1:1\nbob:-5:65536\nbob:1:2carol:3:4\n",
            &["1 malformed", "2 malformed", "3 malformed", "4 malformed"],
        ),
    ] {
        assert_eq!(findings(&Root::new(subid)), expected, "{subid}");
    }
}

#[test]
fn two_entries_that_ran_together_are_named_as_such() {
    Root::new("bob:100000:65536carol:200000:65536\n").refused("subid check").says(&["subuid:1", "two entries"]);
    // Here the second owner's uid has become part of the first count.
    let root = Root::new("bob:100000:655361002:200000:65536\n");
    root.refused("subid check --fix").says(&["subuid:1", "bob:100000:655361002", "two entries"]);
    assert_eq!(findings(&root), ["1 extra-fields"]);
}

#[test]
fn the_two_files_must_agree_on_a_user() {
    let with_subgid = |subgid| Root::new("bob:100000:65536\n").with("etc/subgid", subgid);
    assert_eq!(findings(&with_subgid("")), ["1 unpaired"]);
    assert_eq!(findings(&with_subgid("bob:200000:65536\n")), ["1 differs"]);
    assert_eq!(findings(&with_subgid("!bob:100000:65536\n")), ["1 differs"]);
    with_subgid("1001:100001:65535\nbob:100000:1\n").ok("subid check");
    with_subgid("alice:300000:65536\nbob:100000:65536\n")
        .refused("subid check")
        .says(&["subgid:1: alice has no entry"]);
}

#[test]
fn a_note_alone_is_no_failure() {
    Root::new("bob:100000:65536\n1001:100000:65536\n").ok("subid check").says(&["subuid:2: note"]);
    Root::new("root:100000:65536\n").with("etc/subgid", "root:200000:65536\n").ok("subid check").says(&["note"]);
}

#[test]
fn entries_that_all_overlap_give_one_finding_each_and_a_bounded_text() {
    let root = Root::new((0..3000).map(|n| format!("user{n}:100000:65536\n")).collect::<String>());
    assert_eq!(findings(&root).iter().filter(|found| found.ends_with("overlap")).count(), 2999);
    root.refused("subid check").says(&["and 4998 more"]);
}

#[test]
fn a_file_past_the_limits_or_of_the_wrong_type_is_refused() {
    let root = Root::new("");
    std::fs::File::create(root.path("etc/subuid")).unwrap().set_len(1 << 30).unwrap();
    root.refused("subid check").says(&["/etc/subuid", "128 MiB"]);
    let root = root.with("etc/subuid", "\n".repeat(4_000_001));
    root.refused("subid list").says(&["4000000 lines"]);
    let root = root.without("etc/subuid");
    nix::unistd::mkfifo(&root.path("etc/subuid"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    root.refused("subid check").says(&["not a regular file"]);
}

#[test]
fn an_owner_that_is_no_user_but_something_else_is_not_called_abandoned() {
    for (owner, code, words) in [
        ("devs", "group", "the owner devs is a group"),
        ("@devs", "group", "each of its members"),
        ("%devs", "group", "each of its members"),
        ("2000", "group", "the owner 2000 is a group"),
        ("Alice", "misspelled", "but alice has"),
        ("kubelet", "service", "useradd --system"),
        ("dockremap", "service", "useradd --system"),
    ] {
        let root =
            Root::new("").with("etc/subuid", format!("{owner}:100000:9\n")).with_more("etc/group", "devs:x:2000:\n");
        assert_eq!(findings(&root), [format!("1 {code}")], "{owner}");
        let ran = root.refused("subid check");
        ran.says(&[words]);
        assert!(!ran.stdout.contains("subid remove"), "{ran:?}");
    }
}

#[test]
fn a_disabled_line_that_only_reserves_ids_is_no_fault() {
    let root =
        Root::new("").with("etc/subuid", "!ldap:200000:50000000\n").with_more("etc/passwd", "dan:x:300000:100::/:\n");
    root.ok("subid check");
}

#[test]
fn no_advice_names_a_command_that_would_refuse_the_owner() {
    let root = Root::new("").with("etc/subuid", "gone:100000:5\nlxd:200000:5\n");
    assert_eq!(findings(&root), ["1 no-account", "2 too-few", "2 unpaired"]);
    root.refused("subid check").says(&["for a pool", "directory service"]);
}
