//! Among systemd's own tools and services.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::protocol::nsresourced;
use crate::support::daemon::{self, SOCKET, broker};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BLOCK, BOB, MOUNTS, RESOURCE, Service, eventually, sh};

#[test]
fn varlinkctl_can_inspect_and_call_it() {
    broker();
    let info: Value = serde_json::from_str(&sh(&format!("varlinkctl --json=short info {SOCKET}"))).expect("JSON");
    let interfaces = info["interfaces"].as_array().expect("interfaces");
    assert!([RESOURCE, MOUNTS].iter().all(|name| interfaces.contains(&Value::from(*name))), "{info}");
    // This parses each interface's description.
    let methods = sh(&format!("varlinkctl list-methods {SOCKET}"));
    assert_eq!(methods.lines().count(), 14, "{methods}");

    let call = |method: &str, fields: &str| sh(&format!("! varlinkctl call {SOCKET} {method} '{fields}' 2>&1"));
    let refused =
        call(&format!("{RESOURCE}.AllocateUserRange"), r#"{"name":"a","size":3,"userNamespaceFileDescriptor":0}"#);
    assert!(refused.contains("the size must be 1 or 65536"), "{refused}");
    let unknown = sh(&format!(
        "varlinkctl call --graceful=org.varlink.service.MethodNotImplemented {SOCKET} {MOUNTS}.Nothing '{{}}' 2>&1"
    ));
    assert!(unknown.contains("MethodNotImplemented"), "{unknown}");
}

#[test]
fn lent_ids_have_names_for_as_long_as_they_are_lent() {
    let borrower = broker().borrow(ALICE);
    let (id, name) = (borrower.start + 33, format!("ns-{ALICE}-{}-33", borrower.name));
    for key in [id.to_string(), name.clone()] {
        assert!(sh(&format!("getent passwd {key}")).starts_with(&format!("{name}:x:{id}:{id}:")));
        assert_eq!(sh(&format!("getent group {key}")), format!("{name}:x:{id}:"));
    }
    sh(&format!("! getent passwd ns-{ALICE}-{}-65536", borrower.name));
    drop(borrower);
    eventually("the name is gone", || sh(&format!("getent passwd {id} || true")).is_empty());
}

#[test]
fn where_nsresourced_runs_it_keeps_off_its_ranges_and_sockets() {
    let (broker, theirs) = (broker(), nsresourced().borrow(BOB));
    let before = fs::read("/etc/subuid").expect("read");
    let all_but_theirs = format!("9999:1:{}\n9999:{}:1900000000\n", theirs.start - 1, theirs.start + BLOCK);
    fs::write("/etc/subuid", all_but_theirs).expect("write");
    let outcome = broker.try_borrow(ALICE, BLOCK).map(|borrower| borrower.start);
    fs::write("/etc/subuid", before).expect("restore");
    assert_eq!(refusal(outcome), "NoDynamicRange");

    daemon::stop(Signal::SIGTERM);
    let message = sh("! isons daemon --serve-systemd-paths 2>&1");
    assert!(message.contains("io.systemd.NamespaceResource is taken by another service"), "{message}");
    nsresourced().borrow(BOB);
}

#[test]
fn with_socket_activation_it_serves_the_managers_socket() {
    daemon::start(Command::new("systemd-socket-activate").args(["--listen", SOCKET, "isons", "daemon"]));
    sh(&format!("chmod 666 {SOCKET}"));
    Service(SOCKET).borrow(ALICE);
    daemon::stop(Signal::SIGTERM);
    assert!(fs::exists(SOCKET).expect("look"), "the socket is the service manager's");
}
