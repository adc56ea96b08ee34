//! Exclusive mode. The rule itself is tested by the guard's overlap suite and by the series' selftests.

isons_tests::guest_only!();

mod free_range;
mod log;
mod switch;
mod verdicts;

use isons_tests::{Sysctl, become_user, eventually, in_child};
use nix::sched::{CloneFlags, unshare};

fn level(level: u8) -> Sysctl {
    Sysctl::set("kernel.userns_exclusive", level)
}

/// Waits until the kernel has freed all but `alive` of the namespaces that count against `owner`'s limit.
fn wait_for_frees(owner: u32, alive: usize) {
    let _limit = Sysctl::set("user.max_user_namespaces", alive + 1);
    in_child(|| {
        become_user(owner);
        eventually("dead namespaces were freed", || unshare(CloneFlags::CLONE_NEWUSER).is_ok());
    });
}
