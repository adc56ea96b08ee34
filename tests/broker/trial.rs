//! A fence that does not work on the running kernel is never put in force.
//!
//! No kernel at hand differs from what the programs expect, so the daemon is shown BTF that misdescribes this one.

use std::fs;

use nix::errno::Errno;
use nix::sys::signal::Signal;

use crate::support::daemon::{self, PINS, SOCKET, broker};
use crate::support::process::inside;
use crate::support::{ALICE, disk, sh};

const BTF: &str = "/sys/kernel/btf/vmlinux";

/// The kernel's BTF, with the names of two parameters exchanged wherever the second follows the first.
fn with_exchanged(names: [&str; 2]) -> Vec<u8> {
    let mut btf = fs::read(BTF).expect("read the BTF");
    let word = |btf: &[u8], at: usize| u32::from_ne_bytes(*btf[at..].first_chunk().expect("a word")) as usize;
    let [types, strings] = [8, 16].map(|at| word(&btf, 4) + word(&btf, at));
    let [first, second] = names.map(|name| position(&btf[strings..], name) + 1);
    // A parameter is a name and a type.
    for at in (types..types + word(&btf, 12) - 12).step_by(4) {
        if word(&btf, at) == first && word(&btf, at + 8) == second {
            (at..at + 4).for_each(|byte| btf.swap(byte, byte + 8));
        }
    }
    btf
}

/// The kernel's BTF, with two names of one length exchanged everywhere.
fn with_renamed(names: [&str; 2]) -> Vec<u8> {
    let mut btf = fs::read(BTF).expect("read the BTF");
    let [first, second] = names.map(|name| position(&btf, name) + 1);
    (0..names[0].len()).for_each(|byte| btf.swap(first + byte, second + byte));
    btf
}

fn position(bytes: &[u8], name: &str) -> usize {
    let text = format!("\0{name}\0");
    bytes.windows(text.len()).position(|found| found == text.as_bytes()).expect("the name")
}

/// Starts a daemon that reads `btf` while another's fence is in force. It must end, and say `complaint`.
#[track_caller]
fn assert_refused(btf: Vec<u8>, complaint: &str) {
    let (borrower, directory) = (broker().borrow(ALICE), disk::directory(0, 0o777));
    daemon::stop(Signal::SIGTERM);
    let links = || sh(&format!("ls {PINS}/v1/links"));
    let before = links();
    fs::write("/run/btf", btf).expect("write");
    let said = sh(&format!(
        "mount -o bind /run/btf {BTF}; isons daemon 2>&1 &
         while kill -0 $! 2>/dev/null; do if [ -S {SOCKET} ]; then kill $!; fi; sleep 0.1; done
         umount {BTF}; rm /run/btf"
    ));
    assert_eq!(inside(&borrower.namespace, || fs::create_dir(directory.join("new"))), Err(Errno::EPERM));
    assert!(said.contains(complaint) && !said.contains("listens"), "{said}");
    assert_eq!(links(), before);
}

#[test]
fn a_fence_that_would_let_ids_through_lends_nothing_and_leaves_the_older_one() {
    // The programs then take a namespace's owner for its depth.
    assert_refused(with_renamed(["level", "owner"]), "failed its trial");
}

#[test]
fn arguments_are_read_where_btf_has_them_and_a_wrong_place_fails_the_trial() {
    assert_refused(with_exchanged(["dir", "dentry"]), "failed its trial");
}

#[test]
#[ignore = "slow: starts the daemon twice more"]
fn a_hook_that_lacks_an_argument_is_named() {
    assert_refused(with_renamed(["new_dentry", "lock_class"]), "no parameter `new_dentry` in `bpf_lsm_inode_link`");
}

#[test]
#[ignore = "slow: starts the daemon twice more"]
fn a_trial_that_cannot_be_set_up_names_the_limit() {
    broker();
    let _limit = isons_tests::Sysctl::set("user.max_ipc_namespaces", 0);
    assert_refused(fs::read(BTF).expect("read the BTF"), "user.max_ipc_namespaces");
}
