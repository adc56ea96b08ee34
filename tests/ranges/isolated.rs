//! An isolated namespace reads as if it mapped every id, and holds none of the host's.

use std::process::Command;

use isons_tests::{eventually, spawn};

use crate::{forget_ranges, isons};

#[test]
fn an_isolated_namespace_takes_nothing_from_the_pool() {
    forget_ranges();
    let before = isons("range list --json").json();
    let _container = spawn(Command::new("isons").args(["run", "--isolated", "--", "sleep", "999"]));
    eventually("it runs", || isons("list --json").json().as_array().unwrap().iter().any(|it| it["isolated"] == true));
    assert_eq!(isons("range list --json").json(), before);
}
