//! What the kernel tells host daemons about an isolated process names its owner, and never root.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::{ptr, thread};

use isons_tests::sh;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::prctl;
use nix::unistd::{Pid, getpgrp, setpgid};

use crate::owned_by;

/// Each owner, and the id that its processes show as.
const OWNERS: [(u32, u32); 2] = [(2000, 2000), (0, 65534)];

/// The uid and the gid that follows it.
fn ids_at(record: &[u8], offset: usize) -> [u32; 2] {
    let (words, _) = record[offset..].as_chunks();
    [words[0], words[1]].map(u32::from_ne_bytes)
}

#[test]
fn process_accounting_names_the_owner() {
    // The layout of `struct acct_v3`.
    const SIZE: usize = 64;
    const UID: usize = 8;
    const NAME: usize = 48;

    for (owner, shown) in OWNERS {
        File::create("/tmp/pacct").expect("the log can be made");
        // SAFETY: the path is a C string.
        assert_eq!(unsafe { libc::acct(c"/tmp/pacct".as_ptr()) }, 0);
        owned_by(owner, || prctl::set_name(c"inside").expect("prctl"));
        // SAFETY: a null path ends the accounting.
        assert_eq!(unsafe { libc::acct(ptr::null()) }, 0);

        let log = fs::read("/tmp/pacct").expect("the log can be read");
        let record = log.chunks(SIZE).find(|record| record[NAME..].starts_with(b"inside\0"));
        assert_eq!(record.map(|record| ids_at(record, UID)), Some([shown; 2]));
    }
}

#[test]
fn an_autofs_request_names_the_owner() {
    // The layout of `struct autofs_v5_packet`.
    const SIZE: usize = 304;
    const UID: usize = 24;
    nix::ioctl_none!(stop_serving, 0x93, 0x62);

    sh("mkdir /auto").ok();
    for (owner, shown) in OWNERS {
        let (mut requests, pipe) = io::pipe().expect("a pipe");
        let options = format!("fd={},pgrp={},minproto=5,maxproto=5", pipe.as_raw_fd(), getpgrp());
        mount(Some("lab"), "/auto", Some("autofs"), MsFlags::empty(), Some(options.as_str())).expect("mount");

        let daemon = thread::spawn(move || {
            let mut request = [0; SIZE];
            requests.read_exact(&mut request).expect("a request comes");
            let root = File::open("/auto").expect("the daemon can open its mount");
            // SAFETY: the request takes no argument. It wakes the process that waits.
            unsafe { stop_serving(root.as_raw_fd()) }.expect("AUTOFS_IOC_CATATONIC");
            ids_at(&request, UID)
        });
        owned_by(owner, || {
            // The daemon's own process group triggers nothing.
            setpgid(Pid::this(), Pid::this()).expect("setpgid");
            assert!(fs::metadata("/auto/home").is_err());
        });
        assert_eq!(daemon.join().expect("the daemon ran"), [shown; 2]);
        umount2("/auto", MntFlags::empty()).expect("umount");
    }
}
