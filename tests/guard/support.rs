//! Hosts on which the guard cannot run.

use std::fs;
use std::path::Path;

use isons_tests::{Sysctl, run, run_as};

use crate::fixture::{PINS, ensure, guard, links, stop};

const BTF: &str = "/sys/kernel/btf/vmlinux";

/// Starts the guard in a mount namespace that `change` has altered.
fn fails_after(change: &str, cause: &str, help: &str) {
    stop();
    let finished = run(&["unshare", "-m", "sh", "-ec", &format!("{change}; isons guard start")]);
    assert!(finished.stderr.contains(help), "{}", finished.stderr);
    finished.fails(1, cause);
    assert_eq!((links(), Path::new(PINS).exists()), (0, false));
}

/// A command that shows the kernel's own BTF with one name changed.
fn hide(name: &str) -> String {
    let (mut btf, name) = (fs::read(BTF).unwrap(), format!("\0{name}\0"));
    // SAFETY: both pointers come with their lengths.
    let found = unsafe { libc::memmem(btf.as_ptr().cast(), btf.len(), name.as_ptr().cast(), name.len()) };
    let at = found.addr().checked_sub(btf.as_ptr().addr()).expect("the name is in the BTF");
    btf[at + 1] = b'X';
    fs::write("/tmp/btf", btf).unwrap();
    format!("mount --bind /tmp/btf {BTF}")
}

#[test]
fn a_kernel_that_lacks_something_is_told_what_and_what_to_do() {
    fails_after("mount -t tmpfs none /sys/kernel/btf", "cannot read the kernel's BTF", "CONFIG_DEBUG_INFO_BTF=y");
    fails_after(&hide("bpf_lsm_capable"), "built without the BPF security module", "CONFIG_BPF_LSM=y");
    fails_after(&hide("retire_userns_sysctls"), "no function `retire_userns_sysctls`", "Linux 6.1 or later");
    fails_after("umount /sys/fs/bpf", "no BPF file system", "mount -t bpf");
}

#[test]
fn a_guard_whose_hooks_are_switched_off_says_so() {
    ensure(&[]);
    let _no_tracing = Sysctl::set("kernel.ftrace_enabled", 0);
    guard(&["status"]).fails(1, "sysctl kernel.ftrace_enabled=1");
    fails_after("true", "function tracing is switched off", "sysctl kernel.ftrace_enabled=1");
}

#[test]
fn only_the_hosts_root_may_start_or_stop_it() {
    for action in ["start", "stop"] {
        run_as(1000, &["isons", "guard", action]).fails(1, "the guard needs root");
        run(&["unshare", "-r", "isons", "guard", action]).fails(1, "the guard needs root");
    }
}
