//! The Debian package under a real systemd, and what ships in it.

// Clippy counts only `#[test]` functions as tests, and not their helpers.
#![allow(clippy::unwrap_used)]

isons_tests::guest_only!();

mod boot;
mod enforcing;
mod lifecycle;
mod mistakes;
mod monitoring;
mod rescue;
mod role;
mod turned_on;
mod way_back;

use std::path::Path;

use isons_tests::{Userns, run};
use nix::errno::Errno;
use serde_json::Value;

const PACKAGE: &str = "/opt/isons.deb";
/// The package's own, and not the one that the lab puts on PATH.
const ISONS: &str = "/usr/bin/isons";
const EXAMPLES: &str = "/usr/share/doc/isons/examples";

fn install_if_absent() {
    if !Path::new(ISONS).exists() {
        run(&["dpkg", "--install", PACKAGE]).ok();
    }
}

fn guard_status() -> Value {
    run(&[ISONS, "guard", "status", "--json"]).json()
}

/// Whether a new namespace is refused the uids from `start`, which something else must hold.
fn is_refused(start: u32) -> bool {
    match Userns::new().write("uid_map", format!("0 {start} 10")) {
        Ok(()) => false,
        Err(Errno::EPERM) => true,
        Err(other) => panic!("the write failed with {other}"),
    }
}

fn refuses_an_overlap() -> bool {
    let holder = Userns::owned_by(1000);
    holder.map("0 900000 10").unwrap();
    is_refused(900_000)
}

fn property(unit: &str, name: &str) -> String {
    run(&["systemctl", "show", "--value", "--property", name, unit]).ok()
}
