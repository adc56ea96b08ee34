//! Beside a directory service, only ids that the administrator has named are lent.

use std::fs;
use std::ops::Range;
use std::process::Command;

use isons_tests::isons;
use nix::errno::Errno;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::daemon::{self, SOCKET, broker};
use crate::support::disk;
use crate::support::pool::{Added, add};
use crate::support::process::{from_child, inside, nested_namespace, new_namespace};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BLOCK, BOB, FOREIGN, Service, eventually};

/// The manual's pool starts here too, above the ids of SSSD, the runtime and the foreign range.
const START: u32 = 3 << 30;
const POOL: Range<u32> = START..START + 4 * BLOCK;

pub(crate) fn directory_service() -> Added {
    add("/etc/nsswitch.conf", "passwd: files sss")
}

/// A broker with [`POOL`], which is stopped when this is dropped.
struct Named(Service);

impl Named {
    fn start() -> Self {
        daemon::start(Command::new("isons").args(["daemon", "--pool", &format!("{START}:{}", POOL.len())]));
        Self(Service(SOCKET))
    }
}

impl Drop for Named {
    fn drop(&mut self) {
        daemon::stop(Signal::SIGTERM);
    }
}

/// What `doctor` says of the pool, and whether the mode `dynamic` waits for that.
fn doctor() -> (Value, bool) {
    let report: Value = serde_json::from_str(&isons(&["doctor", "--json"]).stdout).expect("JSON");
    let find = |list: &str, name| report[list].as_array()?.iter().find(|it| it["name"] == name).cloned();
    let needs = find("modes", "dynamic").expect("the mode")["needs"].to_string();
    (find("checks", "broker-pool").expect("the check"), needs.contains("broker-pool"))
}

#[test]
fn a_directory_service_stops_all_lending_at_once_and_the_refusal_names_the_fix() {
    let (broker, parent) = (broker(), new_namespace(ALICE));
    let delegation = json!({ "type": "self", "target": 0, "delegateContainerRanges": 1 });
    broker.allocate_with(ALICE, &parent, delegation.clone()).expect("delegate");

    let service = directory_service();
    for (namespace, fields) in [
        (new_namespace(ALICE), json!({})),
        (new_namespace(ALICE), json!({ "size": 1 })),
        (new_namespace(ALICE), delegation),
        (new_namespace(ALICE), json!({ "type": "self", "mapForeign": true })),
        (nested_namespace(&parent), json!({})),
    ] {
        let refused = broker.allocate_with(ALICE, &namespace, fields).expect_err("the ids may be a colleague's");
        assert_eq!(refused.error, "io.systemd.NamespaceResource.DynamicRangeUnavailable");
        let reason = refused.fields["reason"].to_string();
        assert!(reason.contains("`sss`") && reason.contains("--pool"), "{reason}");
    }
    broker.allocate_with(ALICE, &new_namespace(ALICE), json!({ "type": "self" })).expect("her own ids");
    let (check, blocks_the_mode) = doctor();
    assert!(check["status"] == "missing" && check["fix"].to_string().contains("--pool") && blocks_the_mode, "{check}");

    drop(service);
    broker.borrow(ALICE);
}

#[test]
fn a_named_pool_gives_every_kind_of_range_and_they_are_fenced_in() {
    let (earlier, _service) = (broker().borrow(ALICE), directory_service());
    let Named(broker) = &Named::start();
    let (check, blocks_the_mode) = doctor();
    assert!(check["status"] == "ok" && check["detail"].to_string().contains("3221225472") && !blocks_the_mode);

    let (single, block) = (broker.try_borrow(ALICE, 1).expect("borrow"), broker.borrow(BOB));
    let parent = new_namespace(ALICE);
    let fields = json!({ "type": "self", "target": 0, "delegateContainerRanges": 1, "mapForeign": true });
    broker.allocate_with(ALICE, &parent, fields).expect("delegate");
    let delegated = parent.maps().expect("maps").uid[1].outside;
    assert!([single.start, block.start, delegated].iter().all(|id| POOL.contains(id)));
    let directory = disk::directory(0, 0o777);
    for borrower in [&earlier, &single, &block] {
        assert_eq!(inside(&borrower.namespace, || fs::create_dir(directory.join("new"))), Err(Errno::EPERM));
        assert_eq!(refusal(broker.try_borrow(borrower.start, 1).map(|it| it.start)), "PermissionDenied");
    }
    let covering = json!({ "target": START, "delegateContainerRanges": 1 });
    assert_eq!(refusal(broker.allocate_with(ALICE, &new_namespace(ALICE), covering)), "InvalidParameter target");

    // Of the two blocks that are left, one has the single id. A user with no privilege maps an id of the other.
    let used = [single.start, block.start, delegated].map(|id| id - id % BLOCK);
    let free = POOL.step_by(BLOCK as usize).find(|start| !used.contains(start)).expect("a fourth block");
    let squatter = from_child(|| {
        isons_tests::become_user(free);
        nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWUSER)?;
        fs::write("/proc/self/uid_map", format!("0 {free} 1"))?;
        fs::File::open("/proc/self/ns/user")
    });
    assert_eq!(refusal(broker.try_borrow(ALICE, BLOCK).map(|it| it.start)), "NoDynamicRange");
    drop(squatter);
    eventually("the block is lent", || broker.try_borrow(ALICE, BLOCK).is_ok_and(|it| it.start == free));
}

#[test]
fn an_unfit_pool_is_refused_with_its_fault() {
    for (pool, fault) in [
        ("2147483648", "START:COUNT"),
        ("0:1000000", "below 65536"),
        ("100000:65536", "no block"),
        (&format!("{FOREIGN}:655360"), "foreign range"),
        ("4294901760:65536", "4294967294"),
    ] {
        isons(&["daemon", "--pool", pool]).fails(2, fault);
    }
}
