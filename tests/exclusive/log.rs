//! What a refusal leaves in the kernel's log.

use isons_tests::{Userns, eventually, in_child, run};
use nix::errno::Errno;
use nix::sys::prctl;

use crate::{level, wait_for_frees};

/// Empties the log, and returns what exclusive mode had put in it.
fn take_refusals() -> Vec<String> {
    let log = run(&["dmesg", "-c"]).ok();
    log.lines().filter_map(|line| Some(line.split_once("userns: ")?.1.to_owned())).collect()
}

#[test]
fn a_refusal_names_the_writer_and_the_holder() {
    let _on = level(1);
    wait_for_frees(0, 0);
    let (holder, late) = (Userns::owned_by(1234), Userns::new());
    holder.map("0 500000 65536").unwrap();

    // An earlier test may have used up the rate limit.
    let mut lines = Vec::new();
    eventually("a refusal was logged", || {
        take_refusals();
        in_child(|| {
            prctl::set_name(c"new\nline\x1b").unwrap();
            assert_eq!(late.write("gid_map", "0 565535 10"), Err(Errno::EPERM));
        });
        lines = take_refusals();
        !lines.is_empty()
    });
    let [line] = lines.as_slice() else { panic!("{lines:?}") };
    assert!(line.starts_with(r"refused gid_map from new\nline\e["), "{line}");
    let end = format!("]: 565535-565544 overlaps 500000-565535 of user:[{}], owner 1234", holder.inode());
    assert!(line.ends_with(&end), "{line}");
}

#[test]
fn a_stream_of_refusals_does_not_fill_the_log() {
    let _on = level(1);
    wait_for_frees(0, 0);
    let (holder, late) = (Userns::new(), Userns::new());
    holder.map("0 600000 10").unwrap();
    take_refusals();
    for _ in 0..1000 {
        assert_eq!(late.map("0 600000 10"), Err(Errno::EPERM));
    }
    let logged = take_refusals().len();
    assert!((1..100).contains(&logged), "{logged} lines");
}
