//! `helm uninstall`, on a node that is not rebooted first.

use isons_tests::{isons, sh};

use crate::cluster::{self, UNINSTALL};

#[test]
fn the_node_is_left_as_it_was() {
    cluster::install();
    let said = sh(UNINSTALL).ok();
    assert!(said.contains("isons has left every node."), "{said}");
    assert_eq!(isons(&["guard", "status"]).ok(), "guard not running");
    cluster::assert_the_node_is_as_it_was();
}
