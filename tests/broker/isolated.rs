//! An ordinary user's isolated namespace gets mounts, cgroups and links, with no range.

use std::fs::{self, File};

use isons_sys::channel::Channel;
use isons_sys::clone::{User, spawn};
use isons_sys::ns::UserNs;
use isons_tests::become_user;
use nix::sched::CloneFlags;
use serde_json::json;

use crate::support::daemon::broker;
use crate::support::disk::{self, open, owner};
use crate::support::process::{from_child, inside, new_network};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BLOCK, BOB, FOREIGN, eventually, unique_name};

fn isolated_namespace(user: u32) -> UserNs {
    let fd = from_child(|| {
        become_user(user);
        let (ours, theirs) = Channel::pair().expect("a channel");
        let send = || {
            let namespace = File::open("/proc/self/ns/user").expect("open the namespace");
            u8::from(theirs.send(b".", &[std::os::fd::AsFd::as_fd(&namespace)]).is_err())
        };
        let child = spawn(User::Isolated { owner: None }, CloneFlags::empty(), send).expect("clone3");
        assert_eq!(child.wait().expect("wait").status(), 0);
        Ok(ours.receive().expect("receive").expect("a message").1.remove(0))
    });
    UserNs::from_fd(fd).expect("a user namespace")
}

#[test]
fn trees_and_directories_store_the_same_ids_as_for_a_borrower() {
    let (broker, namespace) = (broker(), isolated_namespace(ALICE));
    for (directory, stored) in [(disk::foreign_tree(ALICE), FOREIGN), (disk::directory(ALICE, 0o700), ALICE)] {
        let mount = broker.mount_directory(ALICE, &namespace, &open(&directory), json!({})).expect("mount");
        let written = inside(&namespace, || {
            mount.attach(open("/tmp")).expect("attach");
            assert_eq!(owner("/tmp"), (0, 0));
            fs::write("/tmp/new", "")
        });
        assert_eq!((written, owner(directory.join("new"))), (Ok(()), (stored, stored)));
    }
}

#[test]
fn it_needs_no_range_and_serves_only_its_owner() {
    let namespace = isolated_namespace(ALICE);
    let invalid = "InvalidParameter userNamespaceFileDescriptor";
    assert_eq!(refusal(broker().allocate(ALICE, &namespace, &unique_name(), BLOCK)), invalid);
    assert_eq!(refusal(broker().mount_directory(BOB, &namespace, &open(disk::foreign_tree(BOB)), json!({}))), invalid);
}

#[test]
fn once_registered_it_gets_a_cgroup_and_a_link() {
    let (namespace, cgroup) = (isolated_namespace(ALICE), disk::cgroup(ALICE));
    broker().call(ALICE, "RegisterUserNamespace", json!({ "name": unique_name() }), &[&namespace]).expect("register");
    broker().add_veth(ALICE, &namespace, &new_network(&namespace)).expect("a veth pair");
    let make = || inside(&namespace, || fs::create_dir(cgroup.join("init.scope")));
    assert!(make().is_err());
    broker().add_cgroup(ALICE, &namespace, &open(&cgroup)).expect("delegate");
    assert_eq!(make(), Ok(()));
    drop(namespace);
    eventually("the cgroup is removed", || !cgroup.exists());
}
