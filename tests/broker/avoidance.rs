//! A lent range touches nothing else on the host, and comes back.
//!
//! Each test leaves the broker one range to lend, and then puts something in its way.

use std::fs;
use std::io::ErrorKind;

use crate::support::daemon::broker;
use crate::support::process::mapped_namespace;
use crate::support::varlink::refusal;
use crate::support::{ALICE, BLOCK, BOB, eventually, sh};

const FREE_BLOCK: u32 = 5000 * BLOCK;
const LAST: u32 = FREE_BLOCK + BLOCK - 1;
const FREE_ID: u32 = 62_000;

/// Lines added to a system file, until this is dropped.
struct Added(&'static str, Option<String>);

fn add(path: &'static str, lines: &str) -> Added {
    let before = match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        text => Some(text.expect("read")),
    };
    fs::write(path, format!("{}{lines}\n", before.as_deref().unwrap_or_default())).expect("write");
    Added(path, before)
}

impl Drop for Added {
    fn drop(&mut self) {
        self.1.as_ref().map_or_else(|| fs::remove_file(self.0), |text| fs::write(self.0, text)).expect("restore");
    }
}

fn reserve_all_but_one() -> Added {
    let stretches = [(61_184, FREE_ID), (FREE_ID + 1, FREE_BLOCK), (LAST + 1, 1_900_000_000)];
    let reserved =
        add("/etc/subuid", &stretches.map(|(start, end)| format!("9999:{start}:{}", end - start)).join("\n"));
    assert_lends(BLOCK, FREE_BLOCK);
    reserved
}

/// The last borrower's namespace is freed a little after its last descriptor is closed.
#[track_caller]
fn assert_lends(size: u32, start: u32) {
    let lent = || broker().try_borrow(ALICE, size).ok().inspect(|borrower| assert_eq!(borrower.start, start));
    let mut name = String::new();
    eventually("the range is lent", || lent().map(|borrower| name = borrower.name).is_some());
    eventually("the lease ends", || crate::support::daemon::log().contains(&format!("{name} has ended")));
}

#[track_caller]
fn assert_blocked_by<T>(size: u32, start: u32, obstacle: T) {
    assert_eq!(refusal(broker().try_borrow(ALICE, size).map(|borrower| borrower.start)), "NoDynamicRange");
    drop(obstacle);
    assert_lends(size, start);
}

#[test]
fn a_range_comes_back_when_its_namespace_dies_and_not_before() {
    let _reserved = reserve_all_but_one();
    for (size, start) in [(BLOCK, FREE_BLOCK), (1, FREE_ID)] {
        assert_blocked_by(size, start, broker().try_borrow(BOB, size).expect("borrow"));
    }
}

#[test]
fn one_id_of_an_entry_or_account_blocks_a_whole_range() {
    let _reserved = reserve_all_but_one();
    for (file, line) in [
        ("/etc/subuid", format!("bob:{LAST}:1")),
        ("/etc/subuid", format!("!bob:{}:2", FREE_BLOCK - 1)),
        ("/etc/subgid", format!("bob:{}:1", FREE_BLOCK + 777)),
        ("/etc/passwd", format!("carol:x:{LAST}:100::/:/bin/sh")),
        ("/etc/group", format!("staff2:x:{LAST}:")),
    ] {
        assert_blocked_by(BLOCK, FREE_BLOCK, add(file, &line));
    }
    assert_blocked_by(1, FREE_ID, add("/etc/passwd", &format!("carol:x:{FREE_ID}:100::/:/bin/sh")));
}

#[test]
fn a_named_range_blocks_it() {
    // Without shadow's files the pool is the default one, in which the block lies.
    sh(&format!("isons range alloc web --base {LAST}"));
    let reserved = add("/etc/subuid", &format!("9999:1:{}\n9999:{}:1900000000", FREE_BLOCK - 1, LAST + 1));
    assert_eq!(refusal(broker().try_borrow(ALICE, BLOCK).map(|borrower| borrower.start)), "NoDynamicRange");
    sh("isons range release web");
    assert_lends(BLOCK, FREE_BLOCK);
    drop(reserved);
}

#[test]
fn one_id_of_a_live_namespace_blocks_a_whole_range() {
    let _reserved = reserve_all_but_one();
    let (inside, elsewhere) = (format!("0 {LAST} 1\n"), "0 4002 1\n");
    // The programs report up to five extents, and beyond that only that there is news.
    let many: String = (1..7).map(|n| format!("{n} {} 1\n", 5000 + n)).chain([inside.clone()]).collect();
    for (uid_map, gid_map) in [(&*inside, elsewhere), (elsewhere, &inside), (&many, elsewhere)] {
        assert_blocked_by(BLOCK, FREE_BLOCK, mapped_namespace(BOB, uid_map, gid_map));
    }
}

#[test]
fn a_restart_forgets_no_live_range_and_keeps_no_dead_one() {
    use crate::support::daemon::stop;
    let _reserved = reserve_all_but_one();
    let (survivor, casualty) = (broker().borrow(BOB), broker().try_borrow(BOB, 1).expect("borrow"));
    stop(nix::sys::signal::Signal::SIGKILL);
    drop(casualty);

    let unused = crate::support::process::new_namespace(BOB);
    assert_eq!(refusal(broker().allocate(BOB, &unused, &survivor.name, 1)), "NameExists");
    assert_lends(1, FREE_ID);
    assert_blocked_by(BLOCK, FREE_BLOCK, survivor);
}
