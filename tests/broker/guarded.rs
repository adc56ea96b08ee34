//! The broker under the guard's strict rule.

use serde_json::json;

use crate::support::daemon::broker;
use crate::support::disk::{self, open};
use crate::support::varlink::refusal;
use crate::support::{ALICE, sh};

struct Guard;

impl Drop for Guard {
    fn drop(&mut self) {
        sh("isons guard stop");
    }
}

#[test]
fn a_borrower_gets_trees_and_several_directories() {
    let broker = broker();
    sh("isons guard start --policy strict");
    let (_guard, namespace) = (Guard, broker.borrow(ALICE).namespace);
    let directories = [disk::foreign_tree(ALICE), disk::directory(ALICE, 0o700), disk::directory(ALICE, 0o700)];
    let mounts = directories.map(|path| broker.mount_directory(ALICE, &namespace, &open(path), json!({})));
    assert!(mounts.iter().all(Result::is_ok), "{mounts:?}");

    // In Linux 6.1 the first tree's mount holds a namespace, which the second one's would overlap.
    let second = broker.mount_directory(ALICE, &namespace, &open(disk::foreign_tree(ALICE)), json!({}));
    match sh("uname -r").starts_with("6.1.") {
        true => assert_eq!(refusal(second), "System EPERM"),
        false => drop(second.expect("a second tree")),
    }
}
