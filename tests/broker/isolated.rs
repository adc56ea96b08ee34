//! An ordinary user's isolated namespace gets mounts, cgroups and links, with no range.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;

use isons_sys::channel::Channel;
use isons_sys::clone::{User, spawn};
use isons_sys::ns::UserNs;
use isons_tests::become_user;
use nix::sched::{CloneFlags, unshare};
use serde_json::json;

use crate::support::daemon::{self, SOCKET, broker};
use crate::support::disk::{self, open, owner};
use crate::support::process::{enter, from_child, inside, new_network};
use crate::support::varlink::{Connection, refusal};
use crate::support::{ALICE, BLOCK, BOB, FOREIGN, MOUNTS, eventually, unique_name};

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

#[test]
fn a_process_inside_does_not_act_for_the_owner() {
    let (namespace, home) = (isolated_namespace(ALICE), disk::directory(ALICE, 0o755));
    broker();
    let call = |method: &str| {
        let fields = json!({ "userNamespaceFileDescriptor": 0, "directoryFileDescriptor": 1 });
        Connection(UnixStream::connect(SOCKET).expect("connect")).call(method, fields, &[&namespace, &open(&home)])
    };
    let assert_refused = || {
        assert_eq!(refusal(call(&format!("{MOUNTS}.MountDirectory"))), "PermissionDenied");
        call("org.varlink.service.GetInfo").expect("it may ask");
    };
    let done = inside(&namespace, || {
        assert_refused();
        unshare(CloneFlags::CLONE_NEWUSER)?;
        assert_refused();
        Ok(())
    });
    assert_eq!(done, Ok(()));

    // Nor by leaving the connection to another, and taking the evidence along.
    let orphan = daemon::while_stopped(|| {
        from_child(|| {
            enter(&namespace);
            UnixStream::connect(SOCKET)
        })
    });
    let fields = json!({ "userNamespaceFileDescriptor": 0, "directoryFileDescriptor": 1 });
    let outcome =
        Connection(orphan.into()).call(&format!("{MOUNTS}.MountDirectory"), fields, &[&namespace, &open(&home)]);
    assert_eq!(refusal(outcome), "PermissionDenied");
}
