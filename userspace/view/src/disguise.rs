//! Making `statfs` on the view's mount point report an overlay.
//!
//! That is how Docker after a restart, and podman at any time, tell whether their overlay is still mounted. If it is
//! not, they change the directory's mode and mount another. A FUSE server cannot choose its magic number, but on
//! ESTALE the kernel resolves the path once more. By then a read-only overlay of the view stands on top, and it goes
//! again as soon as it has passed that call down.

use std::collections::BTreeSet;
use std::os::fd::OwnedFd;
use std::time::Duration;
use std::{fs, thread};

use isons_sys::inode::link_to;
use isons_sys::mount::{Mount, Restrict};
use isons_sys::mount_table::Position;
use nix::libc;
use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, Result};
use rustix::mount::{UnmountFlags, unmount};

use crate::Post;

pub(crate) struct Disguise {
    post: Post,
    /// The view's `st_dev`.
    view: u64,
    overlay: Option<OwnedFd>,
    /// The threads that were sent back, and have not come again.
    awaited: BTreeSet<u32>,
}

impl Disguise {
    pub(crate) fn new(post: Post, view: u64) -> Self {
        Self { post, view, overlay: None, awaited: BTreeSet::new() }
    }

    /// The view's root, unless something else is on top at its post.
    pub(crate) fn view(&self) -> Option<OwnedFd> {
        let top = rustix::fs::open(&self.post.path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
        Position::of(&top).is_ok_and(|it| it.device == self.view).then_some(top)
    }

    pub(crate) fn is_worn(&self) -> bool {
        self.overlay.is_some()
    }

    /// For each request of a thread for the sizes: whether it is to be answered, or sent back.
    pub(crate) fn meet(&mut self, caller: u32) -> Result<()> {
        if self.awaited.remove(&caller) {
            self.take_off_if_unneeded();
            return Ok(());
        }
        // `fstatfs` has no path to resolve again.
        if !may_be_in_statfs(caller) {
            return Ok(());
        }
        self.overlay = self.overlay.take().or_else(|| self.put_on());
        if self.is_worn() {
            self.awaited.insert(caller);
            return Err(Errno::STALE);
        }
        Ok(())
    }

    /// A thread that is killed does not come again.
    pub(crate) fn stop_waiting_for_the_gone(&mut self) {
        self.awaited.retain(|&thread| may_be_in_statfs(thread));
        self.take_off_if_unneeded();
    }

    fn put_on(&self) -> Option<OwnedFd> {
        let view = self.view()?;
        let layers = format!("lowerdir={}:{}", link_to(&view), self.post.empty.display());
        let options = ["source=isons", &layers, "index=off", "nfs_export=off", "xino=off"];
        let overlay = Mount::new("overlay", &options, Restrict { no_suid: true, no_dev: true, ..Restrict::default() });
        let overlay = overlay.ok()?;
        overlay.attach(view).ok().map(|()| overlay.into())
    }

    fn take_off_if_unneeded(&mut self) {
        if let Some(overlay) = self.overlay.take_if(|_| self.awaited.is_empty()) {
            // It is gone already if the container has ended meanwhile.
            let _ = unmount(link_to(&overlay), UnmountFlags::DETACH);
        }
    }
}

/// False only if the kernel says otherwise. It names a thread's call once that has gone to sleep.
fn may_be_in_statfs(thread: u32) -> bool {
    for _ in 0..1000 {
        match fs::read_to_string(format!("/proc/{thread}/syscall")) {
            Ok(line) if line.starts_with("running") => thread::sleep(Duration::from_millis(1)),
            Ok(line) => return line.split(' ').next().and_then(|number| number.parse().ok()) == Some(libc::SYS_statfs),
            Err(error) => return error.kind() == std::io::ErrorKind::PermissionDenied,
        }
    }
    true
}
