//! A power failure during `isons shift` loses nothing.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Stdio;

use isons_tests::spawn;

use crate::shift::{OVERLAPPING, adorn, assert_adorned};
use crate::support::{Expect, Scratch, sh};

/// An ext4 file system in a file.
struct Disk(Scratch);

impl Disk {
    fn new() -> Self {
        let disk = Self(Scratch::private());
        disk.0.sh("mkdir mount; truncate -s 32M image; mkfs.ext4 -q -N 8000 image").prints();
        disk.mount();
        disk
    }

    fn mount(&self) {
        self.0.sh("mount -t ext4 -o loop image mount").prints();
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("mount")
    }

    /// Stops it at once, with or without the changes that only its log in memory has.
    fn cut(&self, keeps_log: bool) {
        const EXT4_IOC_SHUTDOWN: libc::c_ulong = 0x8004_587d;
        let flags: u32 = if keeps_log { 1 } else { 2 };
        let top = File::open(self.path()).unwrap();
        // SAFETY: the call reads one 32-bit word.
        assert_eq!(unsafe { libc::ioctl(top.as_raw_fd(), EXT4_IOC_SHUTDOWN, &raw const flags) }, 0);
    }

    fn reboot(&self) {
        self.0.sh("umount mount").prints();
        self.mount();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.0.sh("umount mount").prints();
    }
}

#[test]
fn after_a_power_failure_the_same_command_finishes_the_job() {
    let (journals, data) = (Disk::new(), Disk::new());
    let tree = data.path().join("tree");
    fs::create_dir(&tree).unwrap();
    let mut paths: Vec<_> = (0..1500).map(|number| tree.join(number.to_string())).collect();
    paths.iter().for_each(|path| fs::write(path, "").unwrap());
    paths.push(tree.clone());
    paths.iter().for_each(|path| adorn(path, 1000));
    let command =
        || sh(&format!("exec isons --root {} shift {} {OVERLAPPING}", journals.path().display(), tree.display()));
    let moved = |paths: &[PathBuf]| paths.iter().filter(|path| path.metadata().unwrap().uid() != 1003).count();
    let sample: Vec<_> = paths.iter().step_by(100).cloned().collect();

    // The worst case: the tree's disk has all that was done, and the journal's only what was flushed.
    sh("sync").prints();
    let mut first = spawn(command().stdout(Stdio::null()).stderr(Stdio::null()));
    while moved(&sample) == 0 && first.try_wait().unwrap().is_none() {}
    drop(first);
    data.cut(true);
    journals.cut(false);
    [&journals, &data].into_iter().for_each(Disk::reboot);
    assert!((1..paths.len()).contains(&moved(&paths)), "the power did not fail in the middle");

    // The other way round, and just after the end.
    command().prints();
    sh(&format!("sync -f {}", journals.path().display())).prints();
    for disk in [&journals, &data] {
        disk.cut(false);
        disk.reboot();
    }
    paths.iter().for_each(|path| assert_adorned(path, 1001));
    assert!(command().prints().contains("already finished"));
}

#[test]
#[ignore = "slow: needs a guest of its own, with Debian's modules"]
fn a_shift_is_finished_although_device_numbers_have_changed_meanwhile() {
    for (kind, make) in [("btrfs", "btrfs -q subvolume create"), ("xfs", "mkdir")] {
        let scratch = Scratch::private();
        let owners = scratch
            .sh(&format!(
                "truncate -s 300M image; mkfs.{kind} -q image; mkdir disk; mount -o loop image disk; trap 'umount -l disk' EXIT
                mkdir disk/tree; {make} disk/tree/below; touch disk/tree/below/file disk/tree/stuck
                again() {{ isons shift disk/tree --from host --to 1000000:1000000000 >&2; }}
                chattr +i disk/tree/stuck; if again; then exit 1; fi; chattr -i disk/tree/stuck
                before=$(stat -c %d disk/tree/below); umount disk
                for taken in 1 2 3 4; do mount -t tmpfs none disk; done; truncate -s 1M other; losetup --find other
                mount -o loop image disk; trap 'for each in 1 2 3 4 5; do umount disk; done' EXIT
                [ $(stat -c %d disk/tree/below) != $before ]; again; stat -c %u disk/tree/below/file disk/tree/stuck"
            ))
            .prints();
        assert_eq!(owners, "1000000\n1000000", "{kind}");
    }
}
