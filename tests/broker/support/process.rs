//! Children that act as a user, or inside a namespace.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};

use isons_sys::channel::Channel;
use isons_sys::ns::UserNs;
use isons_tests::{become_user, in_child};
use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl;
use nix::unistd::{setgroups, setresgid, setresuid};

/// Runs `body` in a child, and returns the errno with which it failed.
#[track_caller]
pub(crate) fn attempt(body: impl FnOnce() -> io::Result<()>) -> Result<(), Errno> {
    let (mut reader, mut writer) = io::pipe().expect("a pipe");
    in_child(|| {
        let errno = body().map_or_else(|error| error.raw_os_error().expect("a system call's error"), |()| 0);
        writer.write_all(&[errno as u8]).expect("report");
    });
    let mut errno = [0];
    reader.read_exact(&mut errno).expect("a report");
    if errno == [0] { Ok(()) } else { Err(Errno::from_raw(errno[0].into())) }
}

/// Makes a child root of `namespace`, in a mount namespace of its own.
pub(crate) fn enter(namespace: &UserNs) {
    join_as_root(namespace);
    unshare(CloneFlags::CLONE_NEWNS).expect("make a mount namespace");
}

/// Runs `body` in a child that has [`enter`]ed `namespace`.
#[track_caller]
pub(crate) fn inside(namespace: &UserNs, body: impl FnOnce() -> io::Result<()>) -> Result<(), Errno> {
    attempt(|| {
        enter(namespace);
        body()
    })
}

/// The descriptor that `body` opens in a child.
#[track_caller]
pub(crate) fn from_child<T: AsFd>(body: impl FnOnce() -> io::Result<T>) -> OwnedFd {
    let (ours, theirs) = Channel::pair().expect("a channel");
    in_child(|| theirs.send(b".", &[body().expect("a descriptor").as_fd()]).expect("send"));
    ours.receive().expect("receive").expect("a message").1.remove(0)
}

/// A user namespace of `owner` with no maps and no process.
pub(crate) fn new_namespace(owner: u32) -> UserNs {
    let fd = from_child(|| {
        become_user(owner);
        unshare(CloneFlags::CLONE_NEWUSER)?;
        File::open("/proc/self/ns/user")
    });
    UserNs::from_fd(fd).expect("a user namespace")
}

/// A child of `parent` with no maps and no process, made by `parent`'s root.
pub(crate) fn nested_namespace(parent: &UserNs) -> UserNs {
    let fd = from_child(|| {
        join_as_root(parent);
        unshare(CloneFlags::CLONE_NEWUSER)?;
        File::open("/proc/self/ns/user")
    });
    UserNs::from_fd(fd).expect("a user namespace")
}

/// It drops its groups beforehand, since not every namespace allows that.
fn join_as_root(namespace: &UserNs) {
    setgroups(&[]).expect("drop the groups");
    setns(namespace, CloneFlags::CLONE_NEWUSER).expect("join the namespace");
    setresgid(0.into(), 0.into(), 0.into()).and(setresuid(0.into(), 0.into(), 0.into())).expect("become root");
    prctl::set_dumpable(true).expect("prctl");
}

/// A namespace that root mapped by hand, as a container manager does.
pub(crate) fn mapped_namespace(owner: u32, uid_map: &str, gid_map: &str) -> UserNs {
    let namespace = new_namespace(owner);
    for (file, map) in [("uid_map", uid_map), ("gid_map", gid_map)] {
        namespace.with_proc_dir(|dir| std::fs::write(dir.join(file), map)).expect("visit").expect("write a map");
    }
    namespace
}

/// A network namespace that belongs to `namespace`.
pub(crate) fn new_network(namespace: &UserNs) -> OwnedFd {
    from_child(|| {
        setns(namespace, CloneFlags::CLONE_NEWUSER)?;
        unshare(CloneFlags::CLONE_NEWNET)?;
        File::open("/proc/self/ns/net")
    })
}
