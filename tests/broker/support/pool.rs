//! Leaves the broker one range of each size to lend, so that a test can see whether it is free.

use std::fs;
use std::io::ErrorKind;

use super::daemon::{self, broker};
use super::varlink::refusal;
use super::{ALICE, BLOCK, eventually};

pub(crate) const FREE_BLOCK: u32 = 5000 * BLOCK;
pub(crate) const LAST: u32 = FREE_BLOCK + BLOCK - 1;
pub(crate) const FREE_ID: u32 = 62_000;

/// Lines added to a system file, until this is dropped.
pub(crate) struct Added(&'static str, Option<String>);

pub(crate) fn add(path: &'static str, lines: &str) -> Added {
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

pub(crate) fn reserve_all_but_one() -> Added {
    let stretches = [(61_184, FREE_ID), (FREE_ID + 1, FREE_BLOCK), (LAST + 1, 1_900_000_000)];
    let reserved =
        add("/etc/subuid", &stretches.map(|(start, end)| format!("9999:{start}:{}", end - start)).join("\n"));
    assert_lends(BLOCK, FREE_BLOCK);
    reserved
}

/// The last borrower's namespace is freed a little after its last descriptor is closed.
#[track_caller]
pub(crate) fn assert_lends(size: u32, start: u32) {
    let lent = || broker().try_borrow(ALICE, size).ok().inspect(|borrower| assert_eq!(borrower.start, start));
    let mut name = String::new();
    eventually("the range is lent", || lent().map(|borrower| name = borrower.name).is_some());
    eventually("the lease ends", || daemon::log().contains(&format!("{name} has ended")));
}

#[track_caller]
pub(crate) fn assert_blocked_by<T>(size: u32, start: u32, obstacle: T) {
    assert_eq!(refusal(broker().try_borrow(ALICE, size).map(|borrower| borrower.start)), "NoDynamicRange");
    drop(obstacle);
    assert_lends(size, start);
}
