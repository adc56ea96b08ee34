//! The contents of files in a relayed volume.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::IntoRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use fastrand::Rng;
use isons_tests::sh;
use nix::errno::Errno;
use nix::sys::mman::{MapFlags, MsFlags, ProtFlags, mmap, msync, munmap};

use super::{Kind, Mounted, STORE, VOLUME, as_under_runc, bundle, modes, on_each, shares_mappings, within};
use crate::host::cleanly;

const LARGEST: u64 = 300_000;

fn open(path: &str) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Runs `job` on a mapping of the whole file, which must not be empty.
fn mapped<T>(file: &File, flags: MapFlags, job: impl FnOnce(&mut [u8]) -> T) -> nix::Result<T> {
    let length = file.metadata().unwrap().len() as usize;
    // SAFETY: the mapping is new, nothing else changes the file meanwhile, and the slice ends before it does.
    unsafe {
        let start =
            mmap(None, length.try_into().unwrap(), ProtFlags::PROT_READ | ProtFlags::PROT_WRITE, flags, file, 0)?;
        let done = job(std::slice::from_raw_parts_mut(start.as_ptr().cast(), length));
        msync(start, length, MsFlags::MS_ASYNC).and(munmap(start, length)).map(|()| done)
    }
}

/// Takes the step that `seed` chooses, and returns what that has read.
fn step(path: &str, file: &mut File, seed: u64, can_share: bool) -> Vec<u8> {
    let mut random = Rng::with_seed(seed);
    let size = file.metadata().unwrap().len();
    let offset = random.u64(..LARGEST);
    let mut bytes = vec![0; random.usize(1..20_000)];
    random.fill(&mut bytes);
    let span = offset.min(size) as usize..(offset + bytes.len() as u64).min(size) as usize;
    match random.u8(..10) {
        0 | 1 => file.write_all_at(&bytes, offset).unwrap(),
        2 => file.set_len(offset).unwrap(),
        3 => File::options().append(true).open(path).unwrap().write_all(&bytes).unwrap(),
        4 => *file = open(path),
        5 => file.sync_data().unwrap(),
        6 if size > 0 && can_share => {
            mapped(file, MapFlags::MAP_SHARED, |all| all[span.clone()].copy_from_slice(&bytes[..span.len()])).unwrap();
        }
        7 if size > 0 => return mapped(file, MapFlags::MAP_PRIVATE, |all| all[span].to_vec()).unwrap(),
        _ => return file.read_exact_at(&mut bytes[..span.len()], offset).map(|()| bytes).unwrap(),
    }
    size.to_le_bytes().to_vec()
}

fn mix(kind: Kind, seed: u64, steps: usize) {
    for mode in modes() {
        let can_share = shares_mappings(kind, mode);
        let volume = Mounted::new(kind);
        sh(&format!("install -d -m 777 {STORE}/../plain")).ok();
        let container = bundle("mix").annotated("isons.mode", mode);
        let container = container.binding(&format!("{STORE}/../plain"), "/plain", &["bind"]).start();
        within(&container, 33, || {
            let mut random = Rng::with_seed(seed);
            let mut files = ["/v/file", "/plain/file"].map(|path| (path, open(path)));
            for number in 0..steps {
                let chosen = random.u64(..);
                let [ours, models] = files.each_mut().map(|(path, file)| step(path, file, chosen, can_share));
                assert!(ours == models, "step {number} of seed {seed} in {mode} mode");
            }
            String::new()
        });
        volume.sh("test -s file; cmp file ../plain/file");
        volume.sh("[ ! -e ../store/file ] || cmp ../store/file ../plain/file");
    }
}

fn a_seeded_mix_of_reads_writes_truncations_and_mappings_gives_what_a_plain_file_does(kind: Kind) {
    mix(kind, 1, 300);
}
on_each!(a_seeded_mix_of_reads_writes_truncations_and_mappings_gives_what_a_plain_file_does: Nfs4; Nfs3, Fuse, Overlay, Ramfs);

#[test]
#[ignore = "slow: thousands of steps"]
fn long_seeded_mixes_give_what_a_plain_file_does() {
    cleanly(|| (2..4).for_each(|seed| mix(Kind::Nfs4, seed, 2500)));
}

fn a_shared_mapping_is_shared_with_the_host_or_fails(kind: Kind) {
    let volume = Mounted::new(kind);
    volume.sh("printf before > file; chmod 666 file");
    let hosts = open(&format!("{VOLUME}/file"));
    let can_share = shares_mappings(kind, "range");
    within(&bundle("mapped").in_range().start(), 33, || {
        let seen = mapped(&open("file"), MapFlags::MAP_SHARED, |ours| {
            ours[0] = b'B';
            mapped(&hosts, MapFlags::MAP_SHARED, |theirs| theirs[1] = theirs[0]).unwrap();
            ours.to_vec()
        });
        assert_eq!(seen, if can_share { Ok(b"BBfore".to_vec()) } else { Err(Errno::ENODEV) });
        String::new()
    });
}
on_each!(a_shared_mapping_is_shared_with_the_host_or_fails: ; Nfs4, Fuse, Overlay);

#[test]
#[ignore = "slow: starts an NFS server"]
fn what_the_server_refuses_is_reported_by_fsync_and_by_close() {
    cleanly(|| {
        let seen = as_under_runc(Kind::Nfs4, |_, bundle| {
            // The export's own file system is what fills up.
            sh(&format!(
                "umount {VOLUME}; exportfs -ua; mount -t tmpfs -o size=64k none {STORE}
                exportfs -o rw,no_subtree_check,fsid=7 127.0.0.1:{STORE}; mount -t nfs -o vers=3 127.0.0.1:{STORE} {VOLUME}"
            ))
            .ok();
            let seen = within(&bundle("full").start(), 33, || {
                let [synced, closed] = ["synced", "closed"].map(open);
                [&synced, &closed].into_iter().for_each(|file| file.write_all_at(&[1; 200_000], 0).unwrap());
                format!("{:?} {:?}", nix::unistd::fsync(synced), nix::unistd::close(closed.into_raw_fd()))
            });
            sh(&format!("umount -l {STORE}")).ok();
            seen
        });
        assert_eq!(seen, "Err(ENOSPC) Err(ENOSPC)");
    });
}

#[test]
#[ignore = "slow: starts an NFS server"]
fn an_opening_sees_what_others_have_closed_even_just_after_a_walk() {
    cleanly(|| {
        let seen = as_under_runc(Kind::Nfs4, |volume, bundle| {
            volume.sh("mkdir -m 777 d; cd d; for name in $(seq 20) new; do echo $name > $name; done");
            let container = bundle("fresh").binding(VOLUME, "/other", &["bind"]).start();
            let first = within(&container, 33, || {
                let walk = || fs::read_dir("d").unwrap().map(|it| it.unwrap().metadata().unwrap().size()).sum::<u64>();
                let sizes = [walk(), walk()];
                fs::rename("/other/d/new", "/other/d/1").and_then(|()| fs::remove_file("/other/d/2")).unwrap();
                format!("{sizes:?} {:?} {}", fs::read_to_string("d/1").unwrap(), File::open("d/2").is_ok())
            });
            // Another client, as far as this one can tell.
            volume.sh("echo from the server > ../store/d/3");
            first + " " + &container.exec("cat /v/d/3").ok()
        });
        assert_eq!(seen, "[55, 55] \"new\\n\" false from the server");
    });
}
