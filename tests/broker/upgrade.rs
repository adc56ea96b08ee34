//! A daemon of this version takes over from one of the last release.

use std::fs;
use std::os::fd::AsFd;
use std::process::Command;

use isons_sys::channel::Channel;
use isons_sys::mount::Mount;
use isons_sys::ns::UserNs;
use isons_tests::{Running, isons, spawn};
use nix::errno::Errno;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::daemon::{self, SOCKET, broker};
use crate::support::disk::{self, open, path_of};
use crate::support::pool::{FREE_BLOCK, FREE_ID, assert_blocked_by, reserve_all_but_one};
use crate::support::process::{enter, inside, mapped_namespace, new_namespace};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BLOCK, BOB, Service, eventually, sh};

const RELEASED: &str = "/usr/local/bin/isons-released";

/// A shell inside `namespace` that runs `script`.
fn spawn_inside(namespace: &UserNs, script: &str) -> Running {
    use std::os::unix::process::CommandExt;
    let (mut command, namespace) = (Command::new("sh"), namespace.try_clone().expect("a descriptor"));
    // SAFETY: tests run one at a time, so no other thread holds a lock that the child needs.
    unsafe {
        command.args(["-c", script]).pre_exec(move || {
            enter(&namespace);
            Ok(())
        })
    };
    spawn(&mut command)
}

#[test]
fn no_lease_is_lost_and_the_fence_has_no_gap() {
    daemon::stop(Signal::SIGTERM);
    eventually("no programs are loaded", || isons(&["daemon", "--unload"]).status == 0);
    daemon::start(Command::new(RELEASED).arg("daemon"));
    let old = Service(SOCKET);
    let (casualty, cgroup, granted) = (old.borrow(BOB), disk::cgroup(BOB), disk::directory(0, 0o777));
    old.add_cgroup(BOB, &casualty.namespace, &open(&cgroup)).expect("delegate");
    let _reserved = reserve_all_but_one();
    let (survivor, hidden) = (old.borrow(ALICE), old.try_borrow(BOB, 1).expect("borrow"));
    let granted = Mount::bind(open(granted)).expect("bind");
    old.call(0, "AddMountToUserNamespace", json!({ "mountFileDescriptor": 1 }), &[&survivor.namespace, &granted])
        .expect("grant");
    let registered = mapped_namespace(BOB, "0 4002 1", "0 4002 1");
    let register =
        |service: Service| service.call(BOB, "RegisterUserNamespace", json!({ "name": "a" }), &[&registered]);
    register(old).expect("register");
    // No scan finds a descriptor that is in flight.
    let (sender, receiver) = Channel::pair().expect("a channel");
    sender.send(b".", &[hidden.namespace.as_fd()]).expect("send");
    drop(hidden.namespace);

    let fenced = disk::directory(0, 0o777);
    let mut prober = spawn_inside(
        &survivor.namespace,
        &format!("cd {}; until true 2>/dev/null >file; do :; done", fenced.display()),
    );
    daemon::stop(Signal::SIGTERM);
    drop(casualty);
    let new = broker();
    assert!(prober.try_wait().expect("wait").is_none() && sh(&format!("ls {}", fenced.display())).is_empty());
    drop(prober);

    eventually("the dead lease's cgroup is removed", || !cgroup.exists());
    assert_eq!(refusal(register(new)), "UserNamespaceExists");
    let same_name = json!({ "type": "self", "name": survivor.name });
    assert_eq!(refusal(new.allocate_with(ALICE, &new_namespace(ALICE), same_name)), "NameExists");
    assert_eq!(inside(&survivor.namespace, || fs::create_dir(path_of(&granted).join("new"))), Ok(()));
    assert_blocked_by(BLOCK, FREE_BLOCK, survivor);

    let hidden =
        UserNs::from_fd(receiver.receive().expect("receive").expect("a message").1.remove(0)).expect("a namespace");
    assert_eq!(inside(&hidden, || fs::create_dir(fenced.join("new"))), Err(Errno::EPERM));
    assert_blocked_by(1, FREE_ID, hidden);
}
