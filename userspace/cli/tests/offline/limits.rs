//! Memory follows the size of subuid and subgid, however much is wrong with them.

use std::process::{Command, Stdio};

use crate::root::Root;

const MAX_LINES: usize = 4_000_000;

/// Two files of `lines` lines of 33 bytes. Each line has an owner of its own, and five faults.
fn faulty(lines: usize) -> Root {
    let file = |prefix| {
        let entries: String = (1..lines).map(|n| format!("{prefix}{n:019}:01750:1000 \n")).collect();
        format!("root:1:9000000\n{entries}")
    };
    Root::new(file('u')).with("etc/subgid", file('g'))
}

/// Runs each command with `ulimit LIMIT`, and expects its own status and no abort.
fn assert_within(root: &Root, limit: &str) {
    for (arguments, status) in [
        ("subid check", 1),
        ("subid check --json", 1),
        ("doctor", 1),
        ("range alloc a --size 9000000", 1),
        ("range list", 0),
    ] {
        let isons = root.command(arguments);
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("ulimit {limit} && exec \"$0\" \"$@\"")]).arg(isons.get_program());
        let output = shell.args(isons.get_args()).stdout(Stdio::null()).output().unwrap();
        assert_eq!(output.status.code(), Some(status), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    }
}

#[test]
fn a_small_file_is_checked_in_its_share_of_the_memory() {
    let root = faulty(MAX_LINES / 200);
    assert_eq!(root.run("subid check").stdout.lines().last(), Some("199992 faults"));
    // A 200th of 1 GB, and 8 MB for the program and its threads' stacks.
    assert_within(&root, "-d 13000");
}

#[test]
#[ignore = "slow: 250 MB of entries, with 56 million findings"]
fn files_at_the_limit_are_checked_in_1_gb_of_address_space() {
    assert_within(&faulty(MAX_LINES), "-v 976562");
}
