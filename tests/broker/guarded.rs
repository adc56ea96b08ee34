//! The broker with the guard enforcing.

use serde_json::json;

use crate::delegation::{allocated, as_mkosi};
use crate::support::daemon::broker;
use crate::support::disk::{self, open};
use crate::support::process::{nested_namespace, new_namespace};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BOB, sh};

pub(crate) struct Guard;

impl Guard {
    pub(crate) fn enforcing() -> Self {
        Self::with_policy("strict")
    }

    fn with_policy(policy: &str) -> Self {
        sh(&format!("isons guard start --policy {policy}"));
        Self
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        sh("isons guard stop");
    }
}

#[test]
fn a_borrower_gets_trees_and_several_directories() {
    let broker = broker();
    let (_guard, namespace) = (Guard::enforcing(), broker.borrow(ALICE).namespace);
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

#[test]
fn two_users_run_mkosi_under_the_rule_that_the_event_names() {
    let (broker, _strict) = (broker(), Guard::enforcing());
    let (alices, _) = as_mkosi(ALICE, 3);
    let refused = broker.allocate_with(BOB, &new_namespace(BOB), json!({ "type": "self", "mapForeign": true }));
    assert_eq!(refusal(refused), "System EPERM");
    assert!(sh("isons events").contains("foreign-range.toml"));

    let _with_the_rule = Guard::with_policy("/opt/policies/foreign-range.toml");
    let (bobs, _) = as_mkosi(BOB, 3);
    let _sandboxes = [(ALICE, &alices), (ALICE, &alices), (BOB, &bobs)].map(|(user, outer)| {
        let sandbox = allocated(user, nested_namespace(outer), json!({ "mapForeign": true }));
        let mount =
            broker.mount_directory(user, &sandbox, &open(disk::foreign_tree(user)), json!({ "mode": "foreign" }));
        (mount.expect("mount"), allocated(user, nested_namespace(outer), json!({ "type": "self" })))
    });
}
