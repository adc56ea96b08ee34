//! Ranges, maps and subid files against real kernels and shadow's real tools.

// Clippy counts only `#[test]` functions as tests, and not their helpers.
#![allow(clippy::unwrap_used)]

isons_tests::guest_only!();

mod debian;
mod disk;
mod doctor;
mod exclusive;
mod isolated;
mod live;
mod maps;
mod shadow;
mod source;
mod tools;
mod verdicts;

use std::fs;

use isons_tests::Finished;

/// Runs isons with `arguments`, which are split at spaces.
fn isons(arguments: &str) -> Finished {
    isons_tests::isons(&arguments.split(' ').collect::<Vec<_>>())
}

fn set_subid(contents: impl AsRef<[u8]>) {
    for file in ["/etc/subuid", "/etc/subgid"] {
        // It may be a symlink from an earlier test.
        let _ = fs::remove_file(file);
        fs::write(file, &contents).unwrap();
    }
}

/// Leaves the minimal guest with the built-in pool and no named range.
fn forget_ranges() {
    isons_tests::sh("rm -rf /etc/subuid /etc/subgid /var/lib/isons").ok();
}
