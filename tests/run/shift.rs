//! `isons shift`.

use std::fs::{self, File, Permissions};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};

use isons_sys::inode::FdLink;
use isons_tests::in_child;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use serde_json::json;

use crate::support::{Expect, Scratch, sh};

/// Every id moves up by one, so a second shift of anything shows.
pub(crate) const OVERLAPPING: &str = "--from 1000:65536 --to 1001:65536";

const CAP_SETFCAP: u8 = 31;

const XATTRS: [&std::ffi::CStr; 3] = [c"system.posix_acl_access", c"system.posix_acl_default", c"security.capability"];

pub(crate) fn shift(tree: &Scratch, options: &str) -> Command {
    let mut command = Command::new("isons");
    command.arg("shift").arg(tree.path()).args(options.split(' '));
    command
}

/// An ACL that names one user and one group, and a capability for one root.
fn xattrs(base: u32, is_directory: bool) -> [Option<Vec<u8>>; 3] {
    let entries = [(1, u32::MAX), (2, base + 7), (4, u32::MAX), (8, base + 8), (16, u32::MAX), (32, u32::MAX)];
    let words = [2].into_iter().chain(entries.into_iter().flat_map(|(tag, id)| [tag | 5 << 16, id]));
    let acl: Vec<u8> = words.flat_map(u32::to_le_bytes).collect();
    let capability = [0x0300_0001, 1 << 13, 0, 0, 0, base].into_iter().flat_map(u32::to_le_bytes).collect();
    [Some(acl.clone()), is_directory.then_some(acl), (!is_directory).then_some(capability)]
}

/// Gives a file everything that a shift has to carry over.
pub(crate) fn adorn(path: &Path, base: u32) {
    chown(path, Some(base + 3), Some(base + 4)).unwrap();
    let file = File::open(path).unwrap();
    for (name, value) in XATTRS.into_iter().zip(xattrs(base, path.is_dir())) {
        value.iter().for_each(|value| FdLink::new(file.as_fd()).set_xattr(name, value).unwrap());
    }
    fs::set_permissions(path, Permissions::from_mode(0o6555)).unwrap();
}

#[track_caller]
pub(crate) fn assert_adorned(path: &Path, base: u32) {
    let (file, it) = (File::open(path).unwrap(), path.metadata().unwrap());
    assert_eq!((it.uid(), it.gid(), it.mode() & 0o7777), (base + 3, base + 4, 0o6555), "{path:?}");
    assert_eq!(XATTRS.map(|name| FdLink::new(file.as_fd()).xattr(name).ok()), xattrs(base, it.is_dir()), "{path:?}");
}

/// A tree of adorned files, each with a second name, and the paths in it.
fn adorned_tree(files: usize) -> (Scratch, Vec<PathBuf>) {
    let tree = Scratch::private();
    let mut paths = vec![tree.path().join("a"), tree.path().join("a/b"), tree.path().into()];
    fs::create_dir_all(&paths[1]).unwrap();
    for number in 0..files {
        let path = paths[0].join(number.to_string());
        fs::write(&path, "").unwrap();
        fs::hard_link(&path, paths[1].join(number.to_string())).unwrap();
        paths.push(path);
    }
    paths.iter().for_each(|path| adorn(path, 1000));
    (tree, paths)
}

#[test]
fn owners_acls_capabilities_and_set_id_bits_move_once_for_each_inode() {
    let (tree, paths) = adorned_tree(100);
    assert_eq!(shift(&tree, &format!("{OVERLAPPING} --dry-run")).prints(), "would shift 103 of 103 files");
    paths.iter().for_each(|path| assert_adorned(path, 1000));
    assert_eq!(shift(&tree, OVERLAPPING).exits(0), ("shifted 103 of 103 files".into(), String::new()));
    paths.iter().for_each(|path| assert_adorned(path, 1001));
}

#[test]
fn a_finished_shift_between_overlapping_maps_is_repeated_only_on_request() {
    let (tree, paths) = adorned_tree(1);
    shift(&tree, OVERLAPPING).prints();
    assert!(shift(&tree, OVERLAPPING).prints().contains("already finished"));
    paths.iter().for_each(|path| assert_adorned(path, 1001));
    shift(&tree, &format!("{OVERLAPPING} --again")).prints();
    paths.iter().for_each(|path| assert_adorned(path, 1002));
}

/// A tree that root and one user own, after one overlapping shift.
fn shifted_tree() -> Scratch {
    let tree = Scratch::new();
    tree.sh("mkdir home; touch home/file; chown 1000:1000 .; chown -R 1500:1500 home").prints();
    assert_eq!(shift(&tree, OVERLAPPING).exits(0), ("shifted 3 of 3 files".into(), String::new()));
    tree
}

#[test]
fn a_copy_of_a_shifted_tree_is_moved_again_only_on_request() {
    let (tree, copy) = (shifted_tree(), Scratch::new());
    sh(&format!("cp -a {tree}/home {copy}; chown 1001:1001 {copy}")).prints();
    let journals = || fs::read_dir("/var/lib/isons/shift").unwrap().count();
    let before = journals();
    for maps in [OVERLAPPING, "--from host --to 1001:65536 --dry-run", "--from 1000:65536 --to u:0:1000:9,g:0:1001:9"] {
        shift(&copy, maps).complains(1, "the root of `--to`");
    }
    assert_eq!((copy.sh("stat -c %u . home/file").prints(), journals()), ("1001\n1501".into(), before));
    shift(&copy, &format!("{OVERLAPPING} --again")).prints();
    assert_eq!(copy.sh("stat -c %u . home/file").prints(), "1002\n1502");
}

#[test]
fn a_tree_with_nothing_plainly_unshifted_is_moved_only_on_request_and_swapping_the_maps_undoes_that() {
    let (tree, copy) = (shifted_tree(), Scratch::new());
    sh(&format!("cp -a {tree}/home {copy}; isons shift {copy}/home {OVERLAPPING}")).complains(1, "no file");
    sh(&format!("isons shift {copy}/home {OVERLAPPING} --again")).complains(0, "moves twice");
    sh(&format!("isons shift {copy}/home --from 1001:65536 --to 1000:65536 --again")).prints();
    assert_eq!(copy.sh("stat -c %u home/file").prints(), "1501");
}

#[test]
fn a_tree_that_was_refilled_is_not_called_finished() {
    let tree = shifted_tree();
    for owner in ["1000:1501", "1501:1000"] {
        tree.sh(&format!("touch home/new; chown {owner} home/new")).prints();
        shift(&tree, OVERLAPPING).complains(1, &format!("{tree}/home/new is not shifted"));
    }
    tree.sh("rm home/new").prints();
    assert!(shift(&tree, OVERLAPPING).prints().contains("already finished"));
    tree.sh("chown 1200 .").prints();
    shift(&tree, OVERLAPPING).complains(1, "has been shifted between these maps before");
    assert_eq!(tree.sh("stat -c %u . home/file").prints(), "1200\n1501");

    // As after a backup is unpacked over it.
    tree.sh("chown 1000:1000 .; chown -R 1500:1500 home").prints();
    shift(&tree, OVERLAPPING).complains(1, "has been shifted between these maps before");
    shift(&tree, &format!("{OVERLAPPING} --again")).prints();
    assert_eq!(tree.sh("stat -c %u . home/file").prints(), "1001\n1501");
}

#[test]
fn between_maps_that_do_not_overlap_a_second_shift_takes_just_the_new_files() {
    let tree = Scratch::new();
    shift(&tree, "--from host --to 100000:65536").prints();
    tree.sh("touch new").prints();
    assert_eq!(shift(&tree, "--from host --to 100000:65536").exits(0).0, "shifted 1 of 2 files");
    assert_eq!(tree.sh("stat -c %u . new").prints(), "100000\n100000");
}

/// Starts a shift, and kills it as soon as it has reached the file that is `depth` from either end of `paths`.
fn kill_midway(tree: &Scratch, paths: &[PathBuf], depth: usize) {
    let mut child = shift(tree, OVERLAPPING).stdout(Stdio::null()).spawn().unwrap();
    // tmpfs lists the newest first or last, depending on the kernel.
    let ends = [&paths[depth], &paths[paths.len() - depth]];
    while ends.iter().all(|path| path.metadata().unwrap().uid() == 1003) && child.try_wait().unwrap().is_none() {}
    child.kill().unwrap();
    child.wait().unwrap();
}

#[test]
fn after_any_number_of_kills_the_same_command_finishes_the_job() {
    // On a busy host, a shift can end before the kill arrives.
    let half_shifted = (0..20).map(|_| adorned_tree(700)).find(|(tree, paths)| {
        kill_midway(tree, paths, 100);
        paths.iter().any(|path| path.metadata().unwrap().uid() == 1003)
    });
    let (tree, paths) = half_shifted.expect("no kill landed in the middle");
    shift(&tree, "--from 1000:65536 --to foreign").complains(1, &format!("`{OVERLAPPING}` is unfinished"));
    kill_midway(&tree, &paths, 200);
    kill_midway(&tree, &paths, 300);
    shift(&tree, OVERLAPPING).prints();
    paths.iter().for_each(|path| assert_adorned(path, 1001));
}

#[test]
fn a_file_that_cannot_change_is_named_and_the_next_attempt_completes_it() {
    let (tree, paths) = adorned_tree(3);
    // Root without CAP_SETFCAP changes each owner, which strips the capability, and then fails.
    in_child(|| {
        isons_sys::process::drop_from_bounding_set(CAP_SETFCAP).unwrap();
        shift(&tree, OVERLAPPING).complains(1, "3 files could not be shifted");
    });
    assert!(FdLink::new(File::open(&paths[3]).unwrap().as_fd()).xattr(XATTRS[2]).is_err());
    assert_eq!(shift(&tree, &format!("{OVERLAPPING} --json")).json()["resumed"], true);
    paths.iter().for_each(|path| assert_adorned(path, 1001));
}

#[test]
fn symlinks_are_not_followed_and_mounts_and_permitted_stray_ids_are_left_and_reported() {
    let (tree, outside) = (Scratch::new(), Scratch::new());
    tree.sh(&format!(
        "touch {outside}/file bound stray; mkdir mounted; mkfifo fifo; ln -s {outside} link; chown 70000:5 stray
         mount --bind {outside} mounted; mount --bind {outside}/file bound"
    ))
    .prints();
    let report = shift(&tree, "--from 0:65536 --to 100000:65536 --partial --json").json();
    assert_eq!(
        report["left"],
        json!({ "count": 1, "first": [{ "kind": "uid", "id": 70_000, "path": format!("{tree}/stray") }] })
    );
    assert_eq!(report["mounts"]["count"], 2);
    assert_eq!(
        tree.sh("umount mounted bound; stat -c %u:%g link fifo stray").prints(),
        "100000:100000\n100000:100000\n70000:100005"
    );
    assert_eq!(outside.sh("stat -c %u . file").prints(), "0\n0");
    sh(&format!("isons shift {tree}/link/ --from host --to foreign")).complains(1, "is a symlink");
}

#[test]
fn swapping_a_directory_for_a_symlink_meanwhile_leads_nowhere() {
    let (tree, outside, stop) = (Scratch::new(), Scratch::new(), AtomicBool::new(false));
    outside.sh("touch file").prints();
    let pairs: Vec<_> =
        (0..20).map(|number| ["d", "l"].map(|kind| tree.path().join(format!("{kind}{number}")))).collect();
    for [directory, link] in &pairs {
        fs::create_dir(directory).and_then(|()| symlink(outside.path(), link)).unwrap();
    }
    let statuses = std::thread::scope(|scope| {
        scope.spawn(|| {
            for [a, b] in pairs.iter().cycle().take_while(|_| !stop.load(Ordering::Relaxed)) {
                renameat2(AT_FDCWD, a, AT_FDCWD, b, RenameFlags::RENAME_EXCHANGE).unwrap();
            }
        });
        let statuses =
            [(); 5].map(|()| shift(&tree, "--from 0:10 --to 10:10").output().is_ok_and(|it| it.status.success()));
        stop.store(true, Ordering::Relaxed);
        statuses
    });
    assert_eq!(statuses, [true; 5]);
    assert_eq!(outside.sh("stat -c %u . file").prints(), "0\n0");
}

#[test]
fn a_tree_deeper_than_a_path_can_name_is_shifted() {
    let tree = Scratch::new();
    let mut directory = File::open(tree.path()).unwrap();
    for _ in 0..600 {
        let path = format!("/proc/self/fd/{}/long-name", std::os::fd::AsRawFd::as_raw_fd(&directory));
        directory = fs::create_dir(&path).and_then(|()| File::open(&path)).unwrap();
    }
    assert_eq!(shift(&tree, "--from host --to 5:10").prints(), "shifted 601 of 601 files");
    assert_eq!(directory.metadata().unwrap().uid(), 5);
}

#[test]
fn another_hosts_exported_map_is_read_with_its_holes() {
    let (tree, maps) = (Scratch::new(), Scratch::new());
    let entry = |host, inside, count| json!({ "Isuid": true, "Isgid": true, "Hostid": host, "Nsid": inside, "Maprange": count });
    fs::write(maps.path().join("old"), json!([entry(500_000, 0, 1000), entry(1500, 1000, 1)]).to_string()).unwrap();
    tree.sh("touch file; chown 500000:500033 .; chown 1500:1500 file").prints();
    shift(&tree, &format!("--from @{maps}/old --to host")).prints();
    assert_eq!(tree.sh("stat -c %u:%g . file").prints(), "0:33\n1000:1000");
    shift(&tree, "--from @/bin/busybox --to host").complains(1, "/bin/busybox");
    shift(&tree, "--from 5 --to host").complains(2, "START:COUNT");
}
