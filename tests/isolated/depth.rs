//! Nesting.

use std::fs;
use std::os::unix::fs::MetadataExt;

use isons_tests::{become_user, in_child};
use nix::errno::Errno;
use nix::unistd::getuid;

use crate::{ISOLATED, inside};

const LAST_ID: u32 = u32::MAX - 1;

/// Nests until the kernel refuses. Each level is made by the highest uid of the one above.
fn descend(level: u32) {
    become_user(LAST_ID);
    assert_eq!(getuid().as_raw(), LAST_ID);
    let parent = std::process::id();
    let nested = inside(ISOLATED, || {
        assert!(getuid().is_root());
        // The same number one level up is somebody else, whom this level cannot name.
        assert_eq!(fs::metadata(format!("/proc/{parent}")).expect("the parent is alive").uid(), 65534);
        descend(level + 1);
    });
    // The kernel's check lets in one level more than its documented 32, for classic namespaces too.
    assert_eq!(nested, if level <= 32 { Ok(()) } else { Err(Errno::ENOSPC) }, "at level {level}");
}

#[test]
fn each_of_32_levels_has_the_whole_range_and_the_end_is_enospc() {
    in_child(|| descend(0));
}
