//! `MountDirectory`.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use isons_sys::mount::Mount;
use isons_sys::ns::UserNs;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::stat::{Mode, SFlag, fstat, makedev, mknod};
use serde_json::{Value, json};

use crate::support::daemon::broker;
use crate::support::disk::{self, foreign_tree, open, owner, path_of};
use crate::support::process::{attempt, enter, from_child, inside, new_namespace};
use crate::support::varlink::refusal;
use crate::support::{ALICE, BOB, FOREIGN, MOUNTS, sh, unique_name};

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
        disk::subdirectory(&disk::subdirectory(&tree, "bobs", BOB, 0o777), "deeper", FOREIGN, 0o777),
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
    let home = disk::directory(ALICE, 0o755);
    let decoy = disk::subdirectory(&home, "decoy", ALICE, 0o755);
    sh(&format!("chmod 755 {}/..", bobs.display()));
    let disguised = from_child(|| {
        setns(&namespace, CloneFlags::CLONE_NEWUSER)?;
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(Some(&bobs), &decoy, None::<&str>, MsFlags::MS_BIND, None::<&str>)?;
        File::open(&decoy)
    });
    sh(&format!("chmod 700 {}", home.display()));
    assert_eq!(refusal(broker().mount_directory(ALICE, &namespace, &disguised, json!({}))), "PermissionDenied");
}

#[test]
fn a_foreign_tree_is_the_callers_up_to_sixteen_levels_below_their_directory() {
    let (namespace, mut tree) = (broker().borrow(ALICE).namespace, foreign_tree(ALICE));
    for level in 2..=16 {
        tree = disk::subdirectory(&tree, "d", FOREIGN + level, 0o755);
    }
    broker().mount_directory(ALICE, &namespace, &open(&tree), json!({})).expect("mount");
    let too_deep = open(disk::subdirectory(&tree, "d", FOREIGN, 0o755));
    assert_eq!(refusal(broker().mount_directory(ALICE, &namespace, &too_deep, json!({}))), "PermissionDenied");
}

/// The kernel copies a mount from the host's namespace, and since 6.15 also from a detached tree.
#[test]
fn a_mount_of_anothers_tree_on_the_callers_directory_is_not_the_callers() {
    let (namespace, bobs) = (broker().borrow(ALICE).namespace, foreign_tree(BOB));
    disk::subdirectory(&bobs, "etc", FOREIGN, 0o755);
    let home = disk::directory(ALICE, 0o755);
    let point = disk::subdirectory(&home, "point", ALICE, 0o755);
    let assert_refused = |point: &Path| {
        assert_eq!([owner(point.join(".")).0, owner(point.join("..")).0], [FOREIGN, ALICE]);
        for directory in [point.join("."), point.join("etc")] {
            let refused = broker().mount_directory(ALICE, &namespace, &open(directory), json!({})).expect_err("bob's");
            assert!(refused.fields["reason"].to_string().contains("is a mount of its own"), "{refused:?}");
        }
    };
    let (detached, copy) = (Mount::bind(open(&home)).expect("bind"), Mount::bind(open(&bobs)).expect("bind"));
    match copy.attach(open(path_of(&detached).join("point"))) {
        Ok(()) => assert_refused(&path_of(&detached).join("point")),
        Err(error) => assert!(error.errno() == Errno::EINVAL && sh("uname -r").starts_with("6."), "{error}"),
    }
    Mount::bind(open(&bobs)).and_then(|copy| copy.attach(open(&point))).expect("mount on the host");
    assert_refused(&point);
}

#[test]
fn a_directory_may_be_opened_in_the_callers_mount_namespace() {
    let (broker, namespace, tree) = (broker(), broker().borrow(ALICE).namespace, foreign_tree(ALICE));
    let bobs = foreign_tree(BOB);
    let done = attempt(|| {
        unshare(CloneFlags::CLONE_NEWNS)?;
        let mount = broker.mount_directory(ALICE, &namespace, &open(&tree), json!({})).expect("mount");
        assert_eq!(refusal(broker.mount_directory(ALICE, &namespace, &open(&bobs), json!({}))), "PermissionDenied");
        enter(&namespace);
        attach(&mount);
        fs::write("/tmp/new", "")
    });
    assert_eq!((done, owner(tree.join("new"))), (Ok(()), (FOREIGN, FOREIGN)));
}

#[test]
fn root_gets_the_identity_mode_and_needs_no_namespace() {
    let (borrower, host) = (broker().borrow(0), UserNs::current().expect("the host's namespace"));
    let (bobs, tree) = (disk::directory(BOB, 0o777), foreign_tree(BOB));
    let shown = |namespace, path: &Path, mode| {
        let mount = broker().mount_directory(0, namespace, &open(path), json!({ "mode": mode })).expect(mode);
        owner(path_of(&mount).join(".")).0
    };
    assert_eq!([shown(&borrower.namespace, &bobs, "identity"), shown(&host, &bobs, "auto")], [BOB; 2]);
    assert_eq!([shown(&host, &tree, "identity"), shown(&host, &tree, "foreign")], [FOREIGN, 0]);
    assert_eq!(shown(&borrower.namespace, &tree, "auto"), borrower.start);

    let fields = json!({ "mode": "identity" });
    let mount = broker().mount_directory(0, &borrower.namespace, &open(&bobs), fields).expect("mount");
    assert_eq!(inside(&borrower.namespace, || fs::create_dir(path_of(&mount).join("new"))), Err(Errno::EPERM));
    assert_eq!(refusal(broker().mount_directory(BOB, &host, &open(&bobs), json!({}))), "PermissionDenied");
}

#[test]
fn a_user_can_start_a_foreign_tree_in_a_directory_of_their_own() {
    let (home, bobs) = (disk::directory(ALICE, 0o700), disk::directory(BOB, 0o777));
    let make = |parent: &Path, mut fields: Value| {
        fields["parentFileDescriptor"] = 0.into();
        broker().connect(ALICE).call(&format!("{MOUNTS}.MakeDirectory"), fields, &[&open(parent)])
    };
    for (name, mode, expected) in [("a", json!(null), 0o700), ("b", json!(0o1777), 0o775), ("c", json!("0750"), 0o750)]
    {
        let reply = make(&home, json!({ "name": name, "mode": mode })).expect("make");
        let stat = fs::metadata(home.join(name)).expect("stat");
        assert_eq!((stat.uid(), stat.gid(), stat.mode() & 0o7777), (FOREIGN, FOREIGN, expected));
        assert_eq!(fstat(&reply.fds[0]).expect("stat").st_ino, stat.ino());
        broker().mount_directory(ALICE, &broker().borrow(ALICE).namespace, &reply.fds[0], json!({})).expect("mount");
    }
    assert_eq!(refusal(make(&home, json!({ "name": "a" }))), "System EEXIST");
    assert_eq!(refusal(make(&bobs, json!({ "name": "a" }))), "PermissionDenied");
    assert_eq!(refusal(make(&home, json!({ "name": "d", "mode": "rwx" }))), "InvalidParameter mode");
    for name in ["", "..", "a/b", &"n".repeat(256)] {
        assert_eq!(refusal(make(&home, json!({ "name": name }))), "InvalidParameter name");
    }
    assert_eq!([&home, &bobs].map(|directory| fs::read_dir(directory).expect("list").count()), [3, 0]);
}

#[test]
fn a_foreign_tree_that_other_users_can_reach_is_neither_mounted_nor_made() {
    let namespace = broker().borrow(ALICE).namespace;
    let outcomes = |uid, parent: &Path| {
        let tree = disk::subdirectory(parent, &unique_name(), FOREIGN, 0o700);
        let fields = json!({ "parentFileDescriptor": 0, "name": unique_name() });
        [
            broker().mount_directory(uid, &namespace, &open(tree), json!({})).map(drop),
            broker().connect(uid).call(&format!("{MOUNTS}.MakeDirectory"), fields, &[&open(parent)]).map(drop),
        ]
    };
    let below = |owner, mode| disk::subdirectory(&disk::directory(owner, mode), "trees", ALICE, 0o755);
    // A closed directory does not keep out its own owner, and anyone can become a foreign one.
    for (owner, mode) in [(ALICE, 0o755), (ALICE, 0o710), (ALICE, 0o701), (BOB, 0o700), (FOREIGN, 0o700)] {
        let parent = below(owner, mode);
        for outcome in outcomes(ALICE, &parent) {
            let refused = outcome.expect_err("others can reach it");
            assert!(refused.fields["reason"].to_string().contains("chmod 700"), "{refused:?}");
        }
        assert_eq!(fs::read_dir(parent).expect("list").count(), 1);
    }
    assert_eq!(outcomes(0, &below(0, 0o755)).map(refusal), ["PermissionDenied"; 2]);

    let point = below(ALICE, 0o700);
    Mount::bind(open(disk::directory(ALICE, 0o755))).and_then(|copy| copy.attach(open(&point))).expect("mount");
    for (uid, parent) in
        [(ALICE, below(ALICE, 0o700)), (ALICE, below(0, 0o700)), (ALICE, point), (0, below(BOB, 0o700))]
    {
        outcomes(uid, &parent).into_iter().for_each(|outcome| outcome.expect("it is private"));
    }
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
