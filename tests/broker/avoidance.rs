//! A lent range touches nothing else on the host, and comes back.
//!
//! Each test leaves the broker one range to lend, and then puts something in its way.

use std::fs::{self, File};

use serde_json::json;

use crate::support::daemon::broker;
use crate::support::pool::{FREE_BLOCK, FREE_ID, LAST, add, assert_blocked_by, assert_lends, reserve_all_but_one};
use crate::support::process::{mapped_namespace, new_namespace};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BLOCK, BOB, RESOURCE, eventually, sh};

#[test]
fn a_range_comes_back_when_its_namespace_dies_and_not_before() {
    let _reserved = reserve_all_but_one();
    for (size, start) in [(BLOCK, FREE_BLOCK), (1, FREE_ID)] {
        assert_blocked_by(size, start, broker().try_borrow(BOB, size).expect("borrow"));
    }
}

#[test]
fn one_id_of_an_entry_or_account_blocks_a_whole_range() {
    let _reserved = reserve_all_but_one();
    for (file, line) in [
        ("/etc/subuid", format!("bob:{LAST}:1")),
        ("/etc/subuid", format!("!bob:{}:2", FREE_BLOCK - 1)),
        ("/etc/subgid", format!("bob:{}:1", FREE_BLOCK + 777)),
        ("/etc/passwd", format!("carol:x:{LAST}:100::/:/bin/sh")),
        ("/etc/group", format!("staff2:x:{LAST}:")),
    ] {
        assert_blocked_by(BLOCK, FREE_BLOCK, add(file, &line));
    }
    assert_blocked_by(1, FREE_ID, add("/etc/passwd", &format!("carol:x:{FREE_ID}:100::/:/bin/sh")));
}

#[test]
fn a_named_range_blocks_it() {
    // Without shadow's files the pool is the default one, in which the block lies.
    sh(&format!("isons range alloc web --base {LAST}"));
    let reserved = add("/etc/subuid", &format!("9999:1:{}\n9999:{}:1900000000", FREE_BLOCK - 1, LAST + 1));
    assert_eq!(refusal(broker().try_borrow(ALICE, BLOCK).map(|borrower| borrower.start)), "NoDynamicRange");
    // Files may still carry a released range's ids.
    sh("isons range release web");
    assert_eq!(refusal(broker().try_borrow(ALICE, BLOCK).map(|borrower| borrower.start)), "NoDynamicRange");
    sh("rm /var/lib/isons/released.json");
    assert_lends(BLOCK, FREE_BLOCK);
    drop(reserved);
}

#[test]
fn one_id_of_a_live_namespace_blocks_a_whole_range() {
    let _reserved = reserve_all_but_one();
    let (inside, elsewhere) = (format!("0 {LAST} 1\n"), "0 4002 1\n");
    // The kernel keeps more than five extents in another place.
    let many: String = (1..7).map(|n| format!("{n} {} 1\n", 5000 + n)).chain([inside.clone()]).collect();
    for (uid_map, gid_map) in [(&*inside, elsewhere), (elsewhere, &inside), (&many, elsewhere)] {
        assert_blocked_by(BLOCK, FREE_BLOCK, mapped_namespace(BOB, uid_map, gid_map));
    }
}

#[test]
fn a_restart_forgets_no_live_range_and_keeps_no_dead_one() {
    use crate::support::daemon::stop;
    let _reserved = reserve_all_but_one();
    let (survivor, casualty) = (broker().borrow(BOB), broker().try_borrow(BOB, 1).expect("borrow"));
    stop(nix::sys::signal::Signal::SIGKILL);
    drop(casualty);

    let unused = new_namespace(BOB);
    assert_eq!(refusal(broker().allocate(BOB, &unused, &survivor.name, 1)), "NameExists");
    assert_lends(1, FREE_ID);
    assert_blocked_by(BLOCK, FREE_BLOCK, survivor);
}

/// systemd-nsresourced holds its lock from asking userdb about a range until it has written the maps.
#[test]
fn a_range_that_nsresourced_is_about_to_map_is_not_lent() {
    let _reserved = reserve_all_but_one();
    fs::create_dir_all("/run/systemd/nsresource/registry").expect("mkdir");
    let lock = File::create("/run/systemd/nsresource/registry/lock").expect("open");
    lock.lock().expect("lock");
    let (ours, connection) = (new_namespace(ALICE), broker().connect(ALICE));
    let fields = json!({ "name": "late", "size": BLOCK, "userNamespaceFileDescriptor": 0 });
    let call = json!({ "method": format!("{RESOURCE}.AllocateUserRange"), "parameters": fields });
    connection.send(format!("{call}\0").as_bytes(), &[&ours]).expect("send");
    eventually("the broker has picked the range", || {
        let fields = json!({ "uid": FREE_BLOCK, "service": "io.isons.Broker" });
        broker().connect(0).call("io.systemd.UserDatabase.GetUserRecord", fields, &[]).is_ok()
    });
    let map = format!("0 {FREE_BLOCK} {BLOCK}");
    let theirs = mapped_namespace(BOB, &map, &map);
    lock.unlock().expect("unlock");
    assert_eq!(refusal(connection.receive().expect("an answer")), "NoDynamicRange");
    assert_blocked_by(BLOCK, FREE_BLOCK, theirs);
}
