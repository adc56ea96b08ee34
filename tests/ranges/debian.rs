//! The copy of Debian, for shadow's real tools.

use std::path::Path;

use nix::sched::{CloneFlags, unshare};
use nix::unistd::{chdir, pivot_root};

/// Makes it the root of this thread and its children. After a mere `chroot`, they could create no user namespace.
pub(crate) fn enter() {
    if Path::new("/etc/debian_version").exists() {
        return;
    }
    unshare(CloneFlags::CLONE_NEWNS).expect("unshare");
    isons_tests::sh(
        "mount --make-rprivate /; cd /srv/trixie; touch usr/local/bin/isons
         for path in /dev /proc /sys /usr/local/bin/isons; do mount --rbind $path .$path; done
         mount -t tmpfs -o mode=755 tmpfs run; mount -t tmpfs tmpfs tmp",
    )
    .ok();
    pivot_root("/srv/trixie", "/srv/trixie/mnt").and_then(|()| chdir("/")).expect("pivot_root");
}
