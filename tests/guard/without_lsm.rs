//! A kernel that has the BPF security module, but was booted without it.

use std::path::Path;

use isons_tests::{eventually, run};

use crate::fixture::{PINS, guard, links};

#[test]
fn the_guard_names_the_boot_option_and_leaves_nothing_attached() {
    guard(&["start"]).fails(1, "boot with the option `lsm=lockdown,capability,bpf`");

    let start_after = |script| run(&["unshare", "-m", "sh", "-ec", &format!("{script}; isons guard start")]);
    start_after("umount /sys/kernel/security; mount --bind /dev/null /proc/cmdline")
        .fails(1, "are `lockdown,capability`");
    // Where the list of the modules is wrong, it is the trial that finds out.
    start_after("echo bpf > /tmp/lsm; mount --bind /tmp/lsm /sys/kernel/security/lsm")
        .fails(1, "did not see a test write");
    assert!(!Path::new(PINS).exists());
    eventually("nothing was attached", || links() == 0);
}
