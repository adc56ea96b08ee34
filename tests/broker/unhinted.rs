//! With no tracing program, as if the kernel skipped each one every time.

use std::fs;
use std::sync::Once;

use isons_sys::ns::UserNs;
use isons_tests::{become_user, isons};
use nix::errno::Errno;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::fence::mount_at;
use crate::support::daemon::{self, PINS, broker};
use crate::support::disk::{self, open, path_of};
use crate::support::pool::{FREE_BLOCK, LAST, reserve_all_but_one};
use crate::support::process::{inside, mapped_namespace, new_namespace};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BLOCK, BOB, Service, eventually, sh, unique_name};

/// The broker, left with its LSM programs. It is restarted for the next test.
struct Unhinted(Service);

impl Unhinted {
    fn new() -> Self {
        static TRACEFS: Once = Once::new();
        TRACEFS.call_once(|| drop(sh("mkdir /run/tracefs; mount -t tracefs tracefs /run/tracefs")));
        let service = broker();
        let traced = || {
            let functions = fs::read_to_string("/run/tracefs/enabled_functions").expect("read");
            let names = functions.lines().filter_map(|line| line.split(' ').next().filter(|_| !line.starts_with('\t')));
            names.filter(|name| !name.starts_with("bpf_lsm_")).map(str::to_owned).collect::<Vec<_>>()
        };
        let functions = traced();
        assert!(functions.iter().any(|name| name == "retire_userns_sysctls"), "{functions:?}");
        functions.iter().for_each(|name| drop(sh(&format!("rm -f {PINS}/v1/links/{name}-*"))));
        eventually("no tracing program is attached", || traced().is_empty());
        Self(service)
    }
}

impl Drop for Unhinted {
    fn drop(&mut self) {
        daemon::stop(Signal::SIGKILL);
    }
}

/// Ends `namespace`, and returns the next of the same owner that gets its inode.
fn successor(namespace: UserNs) -> UserNs {
    let (inode, owner, mut lower) = (namespace.inode(), namespace.owner().expect("an owner").as_raw(), Vec::new());
    drop(namespace);
    eventually("the inode is reused", || {
        // The kernel hands out the lowest number that is free.
        lower.extend(Some(new_namespace(owner)).filter(|new| new.inode() <= inode));
        lower.last().is_some_and(|new| new.inode() == inode)
    });
    lower.pop().expect("the successor")
}

fn map(namespace: &UserNs, text: &str) {
    let write =
        |dir: &std::path::Path| ["uid_map", "gid_map"].map(|file| fs::write(dir.join(file), text).expect("map"));
    namespace.with_proc_dir(write).expect("visit");
}

#[test]
fn no_range_name_or_limit_stays_taken_and_no_successor_inherits_a_lease() {
    let _reserved = reserve_all_but_one();
    let Unhinted(broker) = &Unhinted::new();

    // The call that would be refused finds the end, in the sweep's place.
    let dead = broker.borrow(BOB);
    let heir = successor(dead.namespace);
    let next = new_namespace(BOB);
    broker.allocate(BOB, &next, &dead.name, BLOCK).expect("the name and the range are free");
    drop(heir);

    let heir = successor(next);
    map(&heir, "0 200000 65536");
    let directory = disk::directory(200_000, 0o700);
    assert_eq!(inside(&heir, || fs::create_dir(directory.join("new"))), Ok(()));
    assert_eq!(refusal(broker.add_cgroup(BOB, &heir, &open(disk::cgroup(BOB)))), "UserNamespaceNotRegistered");
    assert_eq!(broker.borrow(ALICE).start, FREE_BLOCK);

    // One that is the same in every way but its age.
    let register = |namespace: &UserNs| {
        broker.call(BOB, "RegisterUserNamespace", json!({ "name": unique_name() }), &[namespace]).expect("register");
    };
    let mut namespace = heir;
    for is_mapped in [true, true, false, false] {
        register(&namespace);
        namespace = successor(namespace);
        is_mapped.then(|| map(&namespace, "0 200000 65536"));
    }

    const CAROL: u32 = 4007;
    let own_ids = || broker.allocate_with(CAROL, &new_namespace(CAROL), json!({ "type": "self" }));
    (0..130).for_each(|_| drop(own_ids().expect("the dead do not count against the limit")));
}

#[test]
fn no_map_goes_unseen_and_no_approval_or_lease_stays_behind() {
    let _reserved = reserve_all_but_one();
    let Unhinted(broker) = &Unhinted::new();
    let (elsewhere, inside_the_block) = ("0 4002 1", format!("0 {LAST} 1"));
    for (uid_map, gid_map) in [(&*inside_the_block, elsewhere), (elsewhere, &inside_the_block)] {
        // After a scan, which is what it falls back on when it has nothing to lend.
        let mut holder = None;
        eventually("the block is lent", || broker.try_borrow(ALICE, BLOCK).map(|it| holder = Some(it)).is_ok());
        let heir = successor(holder.expect("a borrower").namespace);
        broker.allocate_with(ALICE, &heir, json!({ "type": "self" })).expect("the dead lease gives way");
        let _rival = mapped_namespace(BOB, uid_map, gid_map);
        assert_eq!(refusal(broker.try_borrow(ALICE, BLOCK).map(|it| it.start)), "NoDynamicRange");
    }

    // A `mkdir` through an idmapped mount is approved and then fails. Overlayfs then makes the same directory.
    let mut borrower = None;
    eventually("the block is lent", || broker.try_borrow(ALICE, BLOCK).map(|it| borrower = Some(it)).is_ok());
    let (namespace, home) = (borrower.expect("a borrower").namespace, disk::directory(ALICE, 0o777));
    let [lower, upper, work] = ["lower", "upper", "work"].map(|name| disk::subdirectory(&home, name, ALICE, 0o777));
    let options = format!("lowerdir={},upperdir={},workdir={}", lower.display(), upper.display(), work.display());
    let idmapped = broker.mount_directory(ALICE, &namespace, &open(&home), json!({})).expect("mount");
    let written = inside(&namespace, || {
        nix::unistd::setfsgid(7.into());
        let error = fs::create_dir(path_of(&idmapped).join("work/work")).expect_err("the mount has no gid 7");
        assert_eq!(error.raw_os_error(), Some(libc::EOVERFLOW));
        become_user(0);
        mount_at("/tmp".as_ref(), "overlay", &options)?;
        fs::create_dir("/tmp/new")
    });
    assert_eq!((written, sh(&format!("find {} ! -user {ALICE}", home.display()))), (Err(Errno::EROFS), String::new()));

    daemon::stop(Signal::SIGTERM);
    drop((namespace, idmapped));
    eventually("the programs are unloaded", || isons(&["daemon", "--unload"]).status == 0);
}
