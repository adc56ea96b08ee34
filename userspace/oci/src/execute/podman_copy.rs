//! `podman cp` on a running container.
//!
//! podman enters the container's mount namespace and works there as the host's root, who has no id on an idmapped
//! mount. But whoever enters a mount namespace gets the topmost mount on its root, while the processes in it keep the
//! root that they have. So a view of the container's whole tree stands there from the moment podman opens the
//! namespaces until it has entered them.

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use isons_idmap::Maps;
use isons_sys::inode::link_to;
use isons_sys::mount::Mount;
use isons_sys::open_watch::{OpenWatch, Opening};
use isons_view::Connection;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::mount::{MntFlags, umount2};
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::fchdir;

use crate::files::open_path;
use crate::process::{Process, wait_until};

/// For podman to enter, and for an `exec` that is under way to finish doing so.
const PATIENCE: Duration = Duration::from_secs(10);

/// Serves each copy for the container whose first process is `init`. `bar` is the root of its bar.
pub(super) fn attend(init: Process, maps: &Maps, bar: impl AsFd) -> Result<()> {
    // podman opens the mount namespace and then this, and nothing but a copy makes it open both.
    let pid_namespace = File::open(format!("/proc/{}/ns/pid", init.pid()))?;
    let watch = OpenWatch::new(&pid_namespace)?;
    loop {
        let opening = watch.wait()?;
        // If this fails, the copy does too.
        let _ = admit(opening, init, maps, &link_to(&bar));
    }
}

/// Keeps the view off the container's root for as long as the file is open, in this process or in its crun.
pub(super) fn hold_off(bar: &Path) -> Option<File> {
    let file = File::open(bar).ok()?;
    wait_until(PATIENCE, || file.try_lock_shared().is_ok());
    fcntl(&file, FcntlArg::F_SETFD(FdFlag::empty())).ok()?;
    Some(file)
}

fn admit(opening: Opening<'_>, init: Process, maps: &Maps, bar: &str) -> Result<()> {
    let caller = open_path(format!("/proc/{}", opening.thread))?;
    let namespace = File::open(format!("/proc/{}/ns/mnt", init.pid()))?;
    let name = format!("mnt:[{}]", namespace.metadata()?.ino());
    if !is_podman_with(link_to(&caller).as_ref(), &name)? || !init.is_alive() {
        return Ok(());
    }
    let bar = File::open(bar)?;
    wait_until(PATIENCE, || bar.try_lock().is_ok());
    let (connection, view) = Connection::new("isons")?;
    let is_outside = || nix::fcntl::readlinkat(&caller, "ns/mnt").is_ok_and(|link| link != *name);
    let let_in = move || {
        drop(opening);
        wait_until(PATIENCE, || !is_outside());
    };
    // The thread keeps the container's root as its own, and ends with this.
    let tree = thread::scope(|scope| scope.spawn(|| while_on_top(&view, &namespace, let_in)).join());
    let tree = tree.map_err(|_| anyhow!("the thread has panicked"))??;
    let maps = maps.clone();
    thread::Builder::new().spawn(move || connection.serve(tree, maps, None))?;
    Ok(())
}

/// Whether the thread with this directory in /proc is podman's, and has the namespace `name` open.
fn is_podman_with(thread: &Path, name: &str) -> std::io::Result<bool> {
    let is_it = |entry: fs::DirEntry| fs::read_link(entry.path()).is_ok_and(|link| link == Path::new(name));
    Ok(fs::read(thread.join("comm"))? == b"podman\n" && fs::read_dir(thread.join("fd"))?.flatten().any(is_it))
}

/// Runs `job` while `view` covers the root of `namespace`, and returns that root.
fn while_on_top(view: &Mount, namespace: &File, job: impl FnOnce()) -> Result<OwnedFd> {
    let descriptors = open_path("/proc/self/fd")?;
    unshare(CloneFlags::CLONE_FS)?;
    setns(namespace, CloneFlags::CLONE_NEWNS)?;
    let root = open_path("/")?;
    fchdir(descriptors)?;
    view.attach(&root)?;
    job();
    let number = view.as_fd().as_raw_fd().to_string();
    umount2(number.as_str(), MntFlags::MNT_DETACH).context("cannot take the view off the container's root")?;
    Ok(root)
}
