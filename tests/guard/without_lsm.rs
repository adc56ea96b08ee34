//! A kernel that has the BPF security module, but was booted without it.

use std::path::Path;

use isons_tests::{eventually, run};

use crate::fixture::{PINS, guard, links};

#[test]
fn the_guard_names_the_boot_option_and_leaves_nothing_attached() {
    guard(&["start"]).fails(1, "boot with the option `lsm=lockdown,capability,bpf`");

    // With no list of the modules to read, it is the test write that finds out.
    let blind = "umount /sys/kernel/security; mount --bind /dev/null /proc/cmdline; isons guard start";
    run(&["unshare", "-m", "sh", "-ec", blind]).fails(1, "add `bpf` to the boot option `lsm=`");
    assert!(!Path::new(PINS).exists());
    eventually("nothing was attached", || links() == 0);
}
