//! Lent ids never reach a disk.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{OpenOptionsExt, chown, fchown, symlink};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use isons_sys::inode::FdLink;
use isons_sys::mount::Mount;
use isons_sys::ns::UserNs;
use isons_tests::become_user;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::unistd::{mkfifo, setgroups};
use serde_json::json;

use crate::support::daemon::{self, PINS, broker};
use crate::support::disk::{self, open, owner, path_of};
use crate::support::process::{attempt, enter, from_child, inside, mapped_namespace};
use crate::support::{ALICE, BOB, Borrower, FOREIGN, eventually, sh, unique_name};

type Deed = fn(&Path) -> io::Result<()>;

/// Each way to leave an id in a directory that has a file `own`, which the doer owns.
const DEEDS: [(&str, Deed); 10] = [
    ("create", |dir| File::create(dir.join("file")).map(drop)),
    ("mkdir", |dir| fs::create_dir(dir.join("dir"))),
    ("symlink", |dir| symlink("x", dir.join("link"))),
    ("mkfifo", |dir| Ok(mkfifo(&dir.join("fifo"), Mode::S_IRWXU)?)),
    ("bind", |dir| UnixListener::bind(dir.join("socket")).map(drop)),
    ("tmpfile", |dir| File::options().write(true).custom_flags(libc::O_TMPFILE).open(dir).map(drop)),
    ("acl", |dir| name_in_acl(&dir.join("own"), c"system.posix_acl_access")),
    ("default acl", |dir| name_in_acl(dir, c"system.posix_acl_default")),
    ("chown", |dir| chown(dir.join("own"), Some(7), Some(7))),
    ("whiteout", |dir| {
        Ok(renameat2(AT_FDCWD, &dir.join("own"), AT_FDCWD, &dir.join("moved"), RenameFlags::RENAME_WHITEOUT)?)
    }),
];

/// Sets an ACL that names user 7.
fn name_in_acl(path: &Path, attribute: &CStr) -> io::Result<()> {
    set_acl_naming(7, path, attribute)
}

pub(crate) fn set_acl_naming(uid: u32, path: &Path, attribute: &CStr) -> io::Result<()> {
    let entries = [(1, u32::MAX), (2, uid), (4, u32::MAX), (0x10, u32::MAX), (0x20, u32::MAX)];
    let entries = entries.into_iter().flat_map(|(tag, id)| [tag | 7 << 16, id]);
    let value: Vec<_> = [2].into_iter().chain(entries).flat_map(u32::to_le_bytes).collect();
    Ok(FdLink::new(File::open(path)?.as_fd()).set_xattr(attribute, &value)?)
}

/// A directory on the host's disk in which file permissions would let `id` do anything.
fn directory_of(id: u32) -> PathBuf {
    let directory = disk::directory(id, 0o777);
    fs::write(directory.join("own"), "").expect("write");
    chown(directory.join("own"), Some(id), Some(id)).expect("chown");
    directory
}

#[track_caller]
fn assert_each_deed(borrower: &Borrower, directory: &Path, expected: Result<(), Errno>) {
    for (name, deed) in DEEDS {
        assert_eq!(inside(&borrower.namespace, || deed(directory)), expected, "{name}");
    }
}

fn do_every_deed(directory: &Path) -> io::Result<()> {
    fs::write(directory.join("own"), "")?;
    DEEDS.into_iter().for_each(|(name, deed)| deed(directory).expect(name));
    Ok(())
}

pub(crate) fn mount_at(path: &Path, kind: &str, options: &str) -> io::Result<()> {
    Ok(mount(Some(kind), path, Some(kind), MsFlags::empty(), Some(options))?)
}

/// An overlay that the borrower mounted, with its layers in `directory`.
pub(crate) fn overlay_in(directory: &Path, namespace: &UserNs) -> OwnedFd {
    let [lower, upper, work] = ["lower", "upper", "work"].map(|name| disk::subdirectory(directory, name, ALICE, 0o777));
    let options = format!("lowerdir={},upperdir={},workdir={}", lower.display(), upper.display(), work.display());
    from_child(|| {
        enter(namespace);
        mount_at("/tmp".as_ref(), "overlay", &options)?;
        File::open("/tmp")
    })
}

#[test]
fn only_the_programs_keep_a_borrower_off_the_disk_and_they_outlast_the_daemon() {
    let borrower = broker().borrow(ALICE);
    let directory = directory_of(borrower.start);
    assert_each_deed(&borrower, &directory, Err(Errno::EPERM));
    daemon::stop(Signal::SIGKILL);
    assert_each_deed(&borrower, &directory, Err(Errno::EPERM));

    sh(&format!("rm {PINS}/v1/links/*"));
    // The kernel detaches the programs one by one, and takes its time over each.
    for (name, deed) in DEEDS {
        eventually(name, || inside(&borrower.namespace, || deed(&directory)).is_ok());
    }
    assert_eq!(owner(directory.join("file")), (borrower.start, borrower.start));
    // With a race, an owner can also get a writable overlay before the namespace borrows.
    let overlay = overlay_in(&disk::directory(ALICE, 0o777), &borrower.namespace);
    let through_overlay = |name| inside(&borrower.namespace, || fs::create_dir(path_of(&overlay).join(name)));
    assert_eq!(through_overlay("before"), Ok(()));

    broker();
    assert_eq!(through_overlay("after"), Err(Errno::EPERM));
    assert_each_deed(&borrower, &directory_of(borrower.start), Err(Errno::EPERM));
}

#[test]
fn a_single_id_is_fenced_in_too() {
    let (borrower, directory) = (broker().try_borrow(ALICE, 1).expect("borrow"), disk::directory(0, 0o777));
    assert_eq!(inside(&borrower.namespace, || fs::create_dir(directory.join("new"))), Err(Errno::EPERM));
}

#[test]
fn other_namespaces_are_left_alone() {
    broker();
    let (namespace, directory) = (mapped_namespace(BOB, "0 200000 65536", "0 200000 65536"), directory_of(200_000));
    broker().call(BOB, "RegisterUserNamespace", json!({ "name": unique_name() }), &[&namespace]).expect("register");
    assert_eq!(inside(&namespace, || do_every_deed(&directory)), Ok(()));
}

#[test]
fn a_nested_namespace_or_a_bind_mount_is_no_way_out() {
    let borrower = broker().borrow(ALICE);
    let directory = directory_of(borrower.start);
    let nested = inside(&borrower.namespace, || {
        unshare(CloneFlags::CLONE_NEWUSER).expect("nest");
        fs::create_dir(directory.join("new"))
    });
    let bound = inside(&borrower.namespace, || {
        mount(Some(&directory), "/tmp", None::<&str>, MsFlags::MS_BIND, None::<&str>).expect("bind");
        fs::create_dir("/tmp/new")
    });
    assert_eq!([nested, bound], [Err(Errno::EPERM); 2]);
}

#[test]
fn the_owner_cannot_put_lent_ids_on_their_own_files() {
    let (borrower, directory) = (broker().borrow(ALICE), directory_of(ALICE));
    let as_owner = |deed: Deed| {
        attempt(|| {
            become_user(ALICE);
            setns(&borrower.namespace, CloneFlags::CLONE_NEWUSER).expect("join");
            setgroups(&[7.into()]).expect("take a lent group");
            deed(&directory.join("own"))
        })
    };
    assert_eq!(as_owner(|file| chown(file, None, Some(7))), Err(Errno::EPERM));
    assert_eq!(as_owner(|file| name_in_acl(file, c"system.posix_acl_access")), Err(Errno::EPERM));
    assert_eq!(as_owner(|file| fs::write(file, "still hers")), Ok(()));
}

#[test]
fn an_overlay_onto_the_disk_is_read_only() {
    let (borrower, directory) = (broker().borrow(ALICE), disk::directory(ALICE, 0o777));
    let overlay = overlay_in(&directory, &borrower.namespace);
    assert_eq!(inside(&borrower.namespace, || fs::create_dir(path_of(&overlay).join("new"))), Err(Errno::EROFS));
    assert_eq!(sh(&format!("find {} ! -user {ALICE}", directory.display())), "");
}

#[test]
fn a_borrower_is_free_on_what_goes_with_it() {
    let borrower = broker().borrow(ALICE);
    let done = inside(&borrower.namespace, || {
        mount_at("/tmp".as_ref(), "tmpfs", "").expect("mount a tmpfs");
        do_every_deed("/tmp".as_ref())?;
        ["lower", "upper", "work", "merged"]
            .into_iter()
            .try_for_each(|name| fs::create_dir(Path::new("/tmp").join(name)))?;
        mount_at("/tmp/merged".as_ref(), "overlay", "lowerdir=/tmp/lower,upperdir=/tmp/upper,workdir=/tmp/work")?;
        fs::write("/tmp/merged/new", "").expect("write through an overlay");
        fchown(io::pipe()?.0, Some(7), Some(7)).expect("chown a pipe");
        let memory = nix::sys::memfd::memfd_create(c"memory", nix::sys::memfd::MFdFlags::empty())?;
        fchown(memory, Some(7), Some(7))
    });
    assert_eq!(done, Ok(()));
}

#[test]
fn a_message_queue_needs_an_ipc_namespace_of_the_borrowers() {
    let borrower = broker().borrow(ALICE);
    let make_queue = || {
        // SAFETY: the name is a C string, and the attributes may be null.
        let queue = unsafe { libc::mq_open(c"/queue".as_ptr(), libc::O_CREAT, 0o600, std::ptr::null::<u8>()) };
        Ok(Errno::result(queue).map(drop)?)
    };
    assert_eq!(inside(&borrower.namespace, make_queue), Err(Errno::EPERM));
    assert_eq!(inside(&borrower.namespace, || unshare(CloneFlags::CLONE_NEWIPC).map(|()| make_queue())?), Ok(()));
}

#[test]
fn an_idmapped_mount_and_its_copies_take_every_deed_under_other_ids() {
    let (borrower, tree) = (broker().borrow(ALICE), disk::foreign_tree(ALICE));
    let mount = broker().mount_directory(ALICE, &borrower.namespace, &open(&tree), json!({})).expect("mount");
    let done = inside(&borrower.namespace, || {
        mount.attach(open("/tmp")).expect("attach");
        unshare(CloneFlags::CLONE_NEWNS)?;
        do_every_deed("/tmp".as_ref())
    });
    assert_eq!(done, Ok(()));
    assert_eq!([owner(tree.join("file")), owner(tree.join("moved"))], [(FOREIGN, FOREIGN), (FOREIGN + 7, FOREIGN + 7)]);
}

#[test]
fn a_grant_opens_one_mount_to_one_borrower() {
    let (borrower, other) = (broker().borrow(ALICE), broker().borrow(BOB));
    let directory = directory_of(borrower.start);
    let mount = Mount::bind(open(&directory)).expect("bind");
    let fields = json!({ "mountFileDescriptor": 1 });
    broker().call(0, "AddMountToUserNamespace", fields, &[&borrower.namespace, &mount]).expect("grant");
    let granted = path_of(&mount);
    assert_eq!(inside(&other.namespace, || fs::create_dir(granted.join("new"))), Err(Errno::EPERM));
    assert_eq!(inside(&borrower.namespace, || fs::create_dir(directory.join("new"))), Err(Errno::EPERM));
    assert_each_deed(&borrower, &directory_of(borrower.start), Err(Errno::EPERM));
    assert_each_deed(&borrower, &granted, Ok(()));
}
