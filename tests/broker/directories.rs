//! `MountDirectory`.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use isons_sys::mount::Mount;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::stat::{Mode, SFlag, fstat, makedev, mknod};
use serde_json::json;

use crate::support::daemon::broker;
use crate::support::disk::{self, foreign_tree, open, owner};
use crate::support::process::{from_child, inside, new_namespace};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BOB, FOREIGN};

fn attach(mount: &Mount) {
    mount.attach(open("/tmp")).expect("attach");
}

#[test]
fn a_foreign_tree_in_the_callers_directory_is_mapped_whole() {
    let (namespace, tree) = (broker().borrow(ALICE).namespace, foreign_tree(ALICE));
    let mount = broker().mount_directory(ALICE, &namespace, &open(&tree), json!({ "mode": "foreign" })).expect("mount");
    let done = inside(&namespace, || {
        attach(&mount);
        assert_eq!([owner("/tmp"), owner("/tmp/data")], [(0, 0), (33, 33)]);
        std::os::unix::fs::chown("/tmp/data", Some(65_535), Some(1))
    });
    assert_eq!((done, owner(tree.join("data"))), (Ok(()), (FOREIGN + 65_535, FOREIGN + 1)));
}

#[test]
fn the_callers_own_directory_gets_one_id() {
    let (namespace, directory) = (broker().borrow(ALICE).namespace, disk::directory(ALICE, 0o700));
    disk::subdirectory(&directory, "bobs", BOB, 0o700);
    let mount = broker().mount_directory(ALICE, &namespace, &open(&directory), json!({})).expect("mount");
    let done = inside(&namespace, || {
        attach(&mount);
        assert_eq!([owner("/tmp"), owner("/tmp/bobs")], [(0, 0), (65_534, 65_534)]);
        assert!(fs::read_dir("/tmp/bobs").is_err());
        fs::write("/tmp/new", "")?;
        std::os::unix::fs::chown("/tmp/new", Some(1), None)
    });
    assert_eq!((done, owner(directory.join("new"))), (Err(Errno::EOVERFLOW), (ALICE, ALICE)));
}

#[test]
fn anything_else_is_refused() {
    let namespace = broker().borrow(ALICE).namespace;
    let refused = |path: &Path, fields| refusal(broker().mount_directory(ALICE, &namespace, &open(path), fields));
    let (own, tree) = (disk::directory(ALICE, 0o755), foreign_tree(ALICE));
    for path in [
        "/etc".into(),
        disk::directory(BOB, 0o777),
        foreign_tree(BOB),
        disk::subdirectory(&own, "roots", 0, 0o777),
        disk::subdirectory(&own, "below", FOREIGN - 1, 0o777),
        disk::subdirectory(&own, "above", FOREIGN + 65_536, 0o777),
        disk::subdirectory(&tree, "deeper", FOREIGN, 0o777),
    ] {
        assert_eq!(refused(&path, json!({})), "PermissionDenied", "{path:?}");
    }
    for (path, mode) in [(&own, "foreign"), (&own, "identity"), (&tree, "root"), (&tree, "identity")] {
        assert_eq!(refused(path, json!({ "mode": mode })), "PermissionDenied", "{mode}");
    }
    assert_eq!(refused(&own, json!({ "mode": "other" })), "InvalidParameter mode");
    assert_eq!(refused(&tree.join("data"), json!({})), "InvalidParameter directoryFileDescriptor");
    for unfit in [broker().borrow(BOB).namespace, new_namespace(ALICE)] {
        let outcome = broker().mount_directory(ALICE, &unfit, &open(&own), json!({}));
        assert_eq!(refusal(outcome), "InvalidParameter userNamespaceFileDescriptor");
    }
}

#[test]
fn a_bind_mount_does_not_make_anothers_tree_the_callers() {
    let (namespace, bobs) = (broker().borrow(ALICE).namespace, foreign_tree(BOB));
    let decoy = disk::subdirectory(&disk::directory(ALICE, 0o755), "decoy", ALICE, 0o755);
    let disguised = from_child(|| {
        setns(&namespace, CloneFlags::CLONE_NEWUSER)?;
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(Some(&bobs), &decoy, None::<&str>, MsFlags::MS_BIND, None::<&str>)?;
        File::open(&decoy)
    });
    assert_eq!(refusal(broker().mount_directory(ALICE, &namespace, &disguised, json!({}))), "PermissionDenied");
}

#[test]
fn the_tree_that_was_judged_is_the_one_mounted_while_names_are_swapped() {
    let (namespace, allowed) = (broker().borrow(ALICE).namespace, foreign_tree(ALICE));
    let forbidden = disk::subdirectory(allowed.parent().expect("a parent"), "roots", 0, 0o755);
    let (allowed_inode, done) = (fstat(open(&allowed)).expect("stat").st_ino, AtomicBool::new(false));
    let outcomes = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                renameat2(AT_FDCWD, &allowed, AT_FDCWD, &forbidden, RenameFlags::RENAME_EXCHANGE).expect("swap");
                thread::sleep(std::time::Duration::from_micros(200));
            }
        });
        let attempt = |_| {
            let directory = open(&allowed);
            let mount = broker().mount_directory(ALICE, &namespace, &directory, json!({}));
            let inode = |fd: &dyn AsFd| fstat(fd).expect("stat").st_ino;
            (inode(&directory), mount.ok().map(|mount| inode(&mount)))
        };
        let outcomes = scope.spawn(move || (0..30).map(attempt).collect::<Vec<_>>()).join();
        done.store(true, Ordering::Relaxed);
        outcomes.expect("the calls are answered")
    });
    for &(passed, mounted) in &outcomes {
        assert_eq!(mounted, (passed == allowed_inode).then_some(passed));
    }
    let granted = outcomes.iter().filter(|(_, mounted)| mounted.is_some()).count();
    assert!((1..outcomes.len()).contains(&granted), "the swap was never seen");
}

#[test]
fn root_inside_cannot_lift_read_only_or_nodev() {
    let (namespace, tree) = (broker().borrow(ALICE).namespace, foreign_tree(ALICE));
    mknod(&tree.join("null"), SFlag::S_IFCHR, Mode::from_bits_truncate(0o444), makedev(1, 3)).expect("mknod");
    let tree = broker().mount_directory(ALICE, &namespace, &open(&tree), json!({ "readOnly": true })).expect("mount");
    let written = inside(&namespace, || {
        attach(&tree);
        let remount = |flags| {
            mount(None::<&str>, "/tmp", None::<&str>, MsFlags::MS_REMOUNT | MsFlags::MS_BIND | flags, None::<&str>)
        };
        assert_eq!(remount(MsFlags::MS_RDONLY | MsFlags::MS_NODEV), Ok(()));
        assert_eq!([remount(MsFlags::MS_RDONLY), remount(MsFlags::MS_NODEV)], [Err(Errno::EPERM); 2]);
        assert_eq!(File::open("/tmp/null").expect_err("nodev").raw_os_error(), Some(libc::EACCES));
        fs::write("/tmp/new", "")
    });
    assert_eq!(written, Err(Errno::EROFS));
}

#[test]
fn what_is_mounted_inside_stays_inside() {
    let (namespace, directory) = (broker().borrow(ALICE).namespace, disk::directory(ALICE, 0o755));
    let below = disk::subdirectory(&directory, "below", ALICE, 0o755);
    mount(None::<&str>, directory.parent().expect("the disk"), None::<&str>, MsFlags::MS_SHARED, None::<&str>)
        .expect("share");
    let tree = broker().mount_directory(ALICE, &namespace, &open(&directory), json!({})).expect("mount");
    let mounted = inside(&namespace, || {
        attach(&tree);
        Ok(mount(Some("tmpfs"), "/tmp/below", Some("tmpfs"), MsFlags::empty(), None::<&str>)?)
    });
    assert_eq!((mounted, owner(below)), (Ok(()), (ALICE, ALICE)));
}
