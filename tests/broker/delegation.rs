//! The fields of `AllocateUserRange` that systemd 260 added, in the calls that mkosi makes.

use std::fs;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::chown;

use isons_sys::inode::FdLink;
use isons_sys::ns::UserNs;
use isons_tests::Userns;
use nix::errno::Errno;
use nix::sys::signal::Signal;
use nix::unistd::{setfsgid, setfsuid, setgroups};
use serde_json::{Value, json};

use crate::fence::{overlay_in, set_acl_naming};
use crate::support::daemon::{self, broker};
use crate::support::disk::{self, open, owner, path_of};
use crate::support::pool::{FREE_BLOCK, assert_blocked_by, reserve_all_but_one};
use crate::support::process::{
    enter, from_child, inside, mapped_namespace, nested_namespace, new_namespace, new_network,
};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BLOCK, BOB, FOREIGN, eventually};

/// Each line of the uid map, which the gid map must equal.
pub(crate) fn lines(namespace: &UserNs) -> Vec<[u32; 3]> {
    let maps = namespace.maps().expect("maps");
    assert_eq!(maps.uid, maps.gid);
    maps.uid.iter().map(|line| [line.inside, line.outside, line.count]).collect()
}

pub(crate) fn allocated(uid: u32, namespace: UserNs, fields: Value) -> UserNs {
    broker().allocate_with(uid, &namespace, fields).expect("allocate");
    namespace
}

/// The namespace in which mkosi runs, and the first id of each of its delegated ranges.
pub(crate) fn as_mkosi(uid: u32, blocks: usize) -> (UserNs, Vec<u32>) {
    let fields = json!({ "type": "self", "target": 0, "mapForeign": true, "delegateContainerRanges": blocks });
    let namespace = allocated(uid, new_namespace(uid), fields);
    let lines = lines(&namespace);
    assert_eq!((lines.len(), lines[0], lines[blocks + 1]), (blocks + 2, [0, uid, 1], [FOREIGN, FOREIGN, BLOCK]));
    let delegated = &lines[1..=blocks];
    assert!(delegated.iter().all(|&[inside, outside, count]| (inside, outside % BLOCK, count) == (outside, 0, BLOCK)));
    (namespace, delegated.iter().map(|line| line[0]).collect())
}

#[test]
fn each_type_gets_its_map() {
    let map = |fields| lines(&allocated(ALICE, new_namespace(ALICE), fields));
    let plain = map(json!({ "type": "managed", "target": 0, "mapForeign": false, "delegateContainerRanges": 0 }));
    assert!(matches!(plain[..], [[0, _, BLOCK]]), "{plain:?}");
    assert_eq!(map(json!({ "type": "self" })), [[ALICE, ALICE, 1]]);
    let most = map(json!({ "mapForeign": true, "delegateContainerRanges": 16 }));
    assert_eq!((most.len(), most[0][0], most[17]), (18, 0, [FOREIGN, FOREIGN, BLOCK]));

    let (own, _) = as_mkosi(ALICE, 3);
    assert_eq!(inside(&own, || Ok(setgroups(&[])?)), Err(Errno::EPERM));
    for (fields, error) in [
        (json!({ "type": "other" }), "InvalidParameter type"),
        (json!({ "type": "self", "size": BLOCK }), "InvalidParameter size"),
        (json!({ "type": "self", "target": 5 }), "InvalidParameter target"),
        (json!({ "target": FOREIGN - 1, "mapForeign": true }), "InvalidParameter target"),
        (json!({ "delegateContainerRanges": 17 }), "TooManyDelegations"),
    ] {
        assert_eq!(refusal(broker().allocate_with(ALICE, &new_namespace(ALICE), fields)), error);
    }
}

#[test]
fn a_delegated_range_is_as_exclusive_as_a_lent_one_across_a_restart() {
    let _reserved = reserve_all_but_one();
    let two = broker().allocate_with(BOB, &new_namespace(BOB), json!({ "delegateContainerRanges": 1 }));
    assert_eq!(refusal(two), "NoDynamicRange");
    let (namespace, delegated) = as_mkosi(BOB, 1);
    assert_eq!(delegated, [FREE_BLOCK]);
    let nested = allocated(BOB, nested_namespace(&namespace), json!({}));

    daemon::stop(Signal::SIGKILL);
    assert_eq!(refusal(broker().allocate_with(BOB, &nested_namespace(&namespace), json!({}))), "NoDynamicRange");
    drop(nested);
    eventually("it is lent on", || broker().allocate_with(BOB, &nested_namespace(&namespace), json!({})).is_ok());
    assert_blocked_by(BLOCK, FREE_BLOCK, namespace);
}

#[test]
fn delegated_ranges_count_against_the_limit() {
    const FRED: u32 = 4008;
    let _held: Vec<_> = (0..7).map(|_| as_mkosi(FRED, 16)).collect();
    let ask =
        |blocks: u32| broker().allocate_with(FRED, &new_namespace(FRED), json!({ "delegateContainerRanges": blocks }));
    assert_eq!(refusal(ask(9)), "System EUSERS");
    ask(8).expect("the last nine of 128");
}

#[test]
fn nested_namespaces_borrow_the_ranges_that_no_sibling_has() {
    let (outer, delegated) = as_mkosi(ALICE, 4);
    let _by_hand = from_child(|| {
        enter(&outer);
        let child = Userns::new();
        child.write("uid_map", format!("0 {} 1", delegated[0] + 9))?;
        Ok(child.open())
    });
    let middle =
        allocated(ALICE, nested_namespace(&outer), json!({ "mapForeign": true, "delegateContainerRanges": 1 }));
    let [[0, root, BLOCK], [block, ..], [FOREIGN, FOREIGN, BLOCK]] = lines(&middle)[..] else { panic!("another map") };
    let last = allocated(ALICE, nested_namespace(&outer), json!({}));
    let mut lent = [delegated[0], root, block, lines(&last)[0][1]];
    lent.sort_unstable();
    assert!(delegated.iter().all(|start| lent.contains(start)), "{lent:?} {delegated:?}");

    // Root of a container has a lent uid, and is a client for what is below it and for nothing else.
    let inner = allocated(root, nested_namespace(&middle), json!({}));
    assert_eq!(lines(&inner), [[0, block, BLOCK]]);
    assert_eq!(lines(&allocated(root, nested_namespace(&middle), json!({ "type": "self" }))), [[0, root, 1]]);
    broker().add_veth(root, &inner, &new_network(&inner)).expect("a veth pair");
    assert_eq!(refusal(broker().allocate_with(root, &new_namespace(root), json!({}))), "PermissionDenied");
    let own = open(disk::directory(root, 0o700));
    assert_eq!(refusal(broker().mount_directory(root, &inner, &own, json!({}))), "PermissionDenied");

    for (parent, uid, fields, error) in [
        (&outer, ALICE, json!({}), "NoDynamicRange"),
        (&outer, ALICE, json!({ "size": 1 }), "DynamicRangeUnavailable"),
        (&outer, BOB, json!({}), "InvalidParameter userNamespaceFileDescriptor"),
        (&inner, block, json!({}), "DynamicRangeUnavailable"),
        (&inner, block, json!({ "type": "self", "mapForeign": true }), "InvalidParameter mapForeign"),
        (
            &mapped_namespace(ALICE, "0 4001 1", "0 4001 1"),
            ALICE,
            json!({}),
            "InvalidParameter userNamespaceFileDescriptor",
        ),
    ] {
        assert_eq!(refusal(broker().allocate_with(uid, &nested_namespace(parent), fields)), error);
    }
}

#[test]
fn a_nested_borrower_gets_a_tree_and_a_cgroup_and_is_fenced_in() {
    let (outer, delegated) = as_mkosi(ALICE, 1);
    let (nested, tree) = (allocated(ALICE, nested_namespace(&outer), json!({})), disk::foreign_tree(ALICE));
    let mount = broker().mount_directory(ALICE, &nested, &open(&tree), json!({ "mode": "foreign" })).expect("mount");
    assert_eq!(inside(&nested, || fs::create_dir(path_of(&mount).join("new"))), Ok(()));
    assert_eq!(owner(tree.join("new")), (FOREIGN, FOREIGN));
    let public = disk::directory(0, 0o777);
    assert_eq!(inside(&nested, || fs::create_dir(public.join("new"))), Err(Errno::EPERM));

    let cgroup = disk::cgroup(ALICE);
    broker().add_cgroup(ALICE, &nested, &open(&cgroup)).expect("delegate");
    assert_eq!((inside(&nested, || fs::create_dir(cgroup.join("payload"))), owner(&cgroup).0), (Ok(()), delegated[0]));
    drop((nested, mount));
    eventually("the cgroup is removed", || !cgroup.exists());
}

#[test]
fn own_and_foreign_ids_reach_the_disk_and_delegated_ones_do_not() {
    let (namespace, delegated) = as_mkosi(ALICE, 6);
    for (id, expected) in [(0, Ok(())), (FOREIGN + 7, Ok(())), (delegated[5] + 7, Err(Errno::EPERM))] {
        let home = disk::directory(ALICE, 0o777);
        let (file, overlay) = (home.join("file"), overlay_in(&home, &namespace));
        let stacked = path_of(&overlay).join("file");
        assert_eq!(inside(&namespace, || fs::write(&file, "").and(fs::write(&stacked, ""))), Ok(()));
        // Version 3, with CAP_CHOWN for the namespace whose root is `id`.
        let capabilities = [0x0300_0000, 1, 0, 0, 0, id].map(u32::to_le_bytes).concat();
        let deeds: [(&str, &dyn Fn() -> io::Result<()>); 8] = [
            ("acl", &|| set_acl_naming(id, &file, c"system.posix_acl_access")),
            (
                "capabilities",
                &|| Ok(FdLink::new(open(&file).as_fd()).set_xattr(c"security.capability", &capabilities)?),
            ),
            ("chgrp", &|| chown(&file, None, Some(id))),
            ("chown", &|| chown(&file, Some(id), None)),
            ("chown through an overlay", &|| chown(&stacked, Some(id), None)),
            ("create with the uid", &|| (setfsuid(id.into()), fs::create_dir(home.join("a"))).1),
            ("create with the gid", &|| (setfsgid(id.into()), fs::create_dir(home.join("b"))).1),
            ("create through an overlay", &|| (setfsgid(id.into()), fs::create_dir(path_of(&overlay).join("c"))).1),
        ];
        for (name, deed) in deeds {
            assert_eq!(inside(&namespace, deed), expected, "{name}, with id {id}");
        }
    }
}
