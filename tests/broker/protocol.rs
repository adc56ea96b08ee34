//! What any `io.systemd.NamespaceResource` must do. Each test also runs against systemd's own.
//!
//! The sandbox in its unit keeps systemd 257 from making a veth pair and from removing a cgroup, so the tests
//! of those are in `network` and `cgroups`.

use std::fs;
use std::os::fd::AsRawFd;
use std::path::Path;

use isons_sys::mount::{Mount, Restrict};
use isons_sys::ns::{MapLine, UserNs};
use nix::errno::Errno;
use serde_json::json;

use crate::support::disk::{self, open, owner};
use crate::support::process::{inside, mapped_namespace, new_namespace};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BLOCK, BOB, Service, eventually, sh, unique_name};

macro_rules! against_both {
    ($($test:ident,)*) => {
        mod isons {
            $(#[test] fn $test() { super::$test(crate::support::daemon::broker()) })*
        }
        mod nsresourced {
            $(#[test] fn $test() { super::$test(super::nsresourced()) })*
        }
    };
}

against_both! {
    a_block_is_aligned_and_from_the_container_range,
    a_single_id_is_from_the_dynamic_range_and_lands_on_its_target,
    live_borrowers_share_no_id,
    bad_parameters_are_named,
    only_an_unmapped_namespace_of_the_callers_gets_a_range,
    a_name_is_taken_for_its_user_until_its_namespace_dies,
    a_namespace_registers_once_and_borrows_nothing_by_it,
    a_borrower_writes_only_on_a_mount_that_root_granted,
    a_cgroup_of_the_callers_is_delegated,
}

pub(crate) fn nsresourced() -> Service {
    sh("systemctl start systemd-nsresourced.socket");
    Service("/run/systemd/io.systemd.NamespaceResource")
}

const BAD_NAMESPACE: &str = "InvalidParameter userNamespaceFileDescriptor";

fn only_line(namespace: &UserNs) -> MapLine {
    let maps = namespace.maps().expect("maps");
    assert_eq!((maps.uid.len(), &maps.uid), (1, &maps.gid));
    maps.uid[0]
}

fn a_block_is_aligned_and_from_the_container_range(service: Service) {
    let line = only_line(&service.borrow(ALICE).namespace);
    assert_eq!((line.inside, line.count, line.outside % BLOCK), (0, BLOCK, 0));
    assert!((524_288..=1_879_048_191).contains(&line.outside), "{line:?}");
}

fn a_single_id_is_from_the_dynamic_range_and_lands_on_its_target(service: Service) {
    let namespace = new_namespace(ALICE);
    let fields = json!({ "name": unique_name(), "size": 1, "target": 33 });
    service.call(ALICE, "AllocateUserRange", fields, &[&namespace]).expect("allocate");
    let line = only_line(&namespace);
    assert_eq!((line.inside, line.count), (33, 1));
    assert!((61_184..=65_519).contains(&line.outside), "{line:?}");
}

fn live_borrowers_share_no_id(service: Service) {
    let borrowers = [ALICE, BOB, ALICE, BOB].map(|user| service.borrow(user));
    let starts: std::collections::HashSet<_> = borrowers.iter().map(|borrower| borrower.start).collect();
    assert_eq!(starts.len(), borrowers.len());
}

fn bad_parameters_are_named(service: Service) {
    let namespace = new_namespace(ALICE);
    for (fields, blamed) in [
        (json!({ "name": "a", "size": 2 }), "size"),
        (json!({ "name": "a", "size": 0 }), "size"),
        (json!({ "name": "a" }), "size"),
        (json!({ "name": "a/b:c", "size": 1 }), "name"),
        (json!({ "name": "n".repeat(256), "size": 1 }), "name"),
        (json!({ "name": "a", "size": BLOCK, "target": u32::MAX - BLOCK + 1 }), "target"),
        (json!({ "name": "a", "size": 1, "colour": "red" }), "colour"),
    ] {
        let outcome = service.call(ALICE, "AllocateUserRange", fields.clone(), &[&namespace]);
        assert_eq!(refusal(outcome), format!("InvalidParameter {blamed}"), "{fields}");
    }
    assert_eq!(namespace.maps().expect("maps").uid, []);
}

fn only_an_unmapped_namespace_of_the_callers_gets_a_range(service: Service) {
    let allocate =
        |namespace: &dyn std::os::fd::AsFd| refusal(service.allocate(ALICE, namespace, &unique_name(), BLOCK));
    assert_eq!(allocate(&new_namespace(BOB)), BAD_NAMESPACE);
    assert_eq!(allocate(&open("/proc/self/ns/user")), BAD_NAMESPACE);
    assert_eq!(allocate(&open("/proc/self/ns/net")), BAD_NAMESPACE);
    assert_eq!(allocate(&mapped_namespace(ALICE, "0 4001 1", "0 4001 1")), BAD_NAMESPACE);
    assert_eq!(allocate(&service.borrow(ALICE).namespace), BAD_NAMESPACE);
}

fn a_name_is_taken_for_its_user_until_its_namespace_dies(service: Service) {
    let (first, second) = (service.borrow(ALICE), new_namespace(ALICE));
    service.allocate(BOB, &new_namespace(BOB), &first.name, BLOCK).expect("another user has other names");
    assert_eq!(refusal(service.allocate(ALICE, &second, &first.name, BLOCK)), "NameExists");
    drop(first.namespace);
    eventually("the name is free", || service.allocate(ALICE, &second, &first.name, BLOCK).is_ok());
}

fn a_namespace_registers_once_and_borrows_nothing_by_it(service: Service) {
    let (namespace, cgroup) = (mapped_namespace(ALICE, "0 4001 1", "0 4001 1"), open(disk::cgroup(ALICE)));
    let register = || service.call(ALICE, "RegisterUserNamespace", json!({ "name": unique_name() }), &[&namespace]);
    assert_eq!(refusal(service.add_cgroup(ALICE, &namespace, &cgroup)), "UserNamespaceNotRegistered");
    register().expect("register");
    assert_eq!(refusal(register()), "UserNamespaceExists");
    assert_eq!(refusal(service.add_cgroup(ALICE, &namespace, &cgroup)), "UserNamespaceWithoutUserRange");
}

fn a_borrower_writes_only_on_a_mount_that_root_granted(service: Service) {
    let namespace = service.borrow(ALICE).namespace;
    let mount = Mount::new("tmpfs", &["mode=1777"], Restrict::default()).expect("a tmpfs");
    let path = format!("/proc/self/fd/{}/new", std::os::fd::AsFd::as_fd(&mount).as_raw_fd());
    let create = || inside(&namespace, || fs::create_dir(&path));
    let grant =
        |uid| service.call(uid, "AddMountToUserNamespace", json!({ "mountFileDescriptor": 1 }), &[&namespace, &mount]);
    assert_eq!(refusal(grant(ALICE)), "PermissionDenied");
    assert_eq!(create(), Err(Errno::EPERM));
    grant(0).expect("grant");
    assert_eq!(create(), Ok(()));
}

fn a_cgroup_of_the_callers_is_delegated(service: Service) {
    let (borrower, cgroup) = (service.borrow(ALICE), disk::cgroup(ALICE));
    let add = |path: &Path| service.add_cgroup(ALICE, &borrower.namespace, &open(path));
    assert_eq!(refusal(add(&disk::cgroup(BOB))), "PermissionDenied");
    assert_eq!(refusal(add("/run".as_ref())), "InvalidParameter controlGroupFileDescriptor");
    add(&cgroup).expect("delegate");
    assert_eq!(refusal(add(&cgroup)), "ControlGroupAlreadyAdded");
    for name in [".", "cgroup.procs", "cgroup.subtree_control", "cgroup.threads"] {
        assert_eq!(owner(cgroup.join(name)), (borrower.start, borrower.start), "{name}");
    }
    assert_eq!(owner(cgroup.join("cgroup.max.depth")), (0, 0));
}
