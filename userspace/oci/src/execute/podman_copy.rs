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
use std::time::Duration;

use anyhow::{Context, Result};
use isons_sys::clone::User;
use isons_sys::inode::link_to;
use isons_sys::mount::Mount;
use isons_sys::ns::{INITIAL_INODE, UserNs};
use isons_sys::open_watch::{OpenWatch, Opening};
use isons_view::Connection;
use nix::fcntl::{FcntlArg, FdFlag, fcntl, readlinkat};
use nix::mount::{MntFlags, umount2};
use nix::sched::{CloneFlags, setns};
use nix::unistd::{fchdir, setgroups, setresgid, setresuid};

use super::helper::settle_in;
use super::mount_namespace::WayBack;
use crate::files::open_path;
use crate::process::{self, Process, wait_until};
use crate::store::Key;

/// For podman to enter, and for an `exec` that is under way to finish doing so.
const PATIENCE: Duration = Duration::from_secs(10);

/// Starts a helper that attends to copies until the container's first process, `init`, has ended.
pub(super) fn attend(key: &Key, init: Process) -> Result<()> {
    // podman opens the mount namespace and then this, and nothing but a copy makes it open both.
    let pid_namespace = File::open(format!("/proc/{}/ns/pid", init.pid()))?;
    let end = isons_sys::process::open(init.pid())?;
    let watch = OpenWatch::new(&pid_namespace)?;
    let attend = || -> Result<()> {
        settle_in(c"isons-copy", &[pid_namespace.as_fd(), end.as_fd(), watch.as_fd()])?;
        loop {
            isons_sys::heap::rest();
            let Some(opening) = watch.wait(&end)? else { return Ok(()) };
            // If this fails, the copy does too.
            let _ = admit(opening, key, init);
        }
    };
    process::fork(User::Same, CloneFlags::empty(), || attend().is_err().into())?;
    Ok(())
}

/// Keeps the view off the container's root for as long as the file is open, in this process or in its crun.
pub(super) fn hold_off(key: &Key) -> Option<File> {
    let file = File::open(key.path()).ok()?;
    wait_until(PATIENCE, || file.try_lock_shared().is_ok());
    fcntl(&file, FcntlArg::F_SETFD(FdFlag::empty())).ok()?;
    Some(file)
}

fn admit(opening: Opening<'_>, key: &Key, init: Process) -> Result<()> {
    let caller = open_path(format!("/proc/{}", opening.thread))?;
    let mounts = File::open(format!("/proc/{}/ns/mnt", init.pid()))?;
    let name = format!("mnt:[{}]", mounts.metadata()?.ino());
    if !is_podman_with(link_to(&caller).as_ref(), &name)? {
        return Ok(());
    }
    let users = UserNs::of_process(init.pid())?.outermost()?.filter(|_| init.is_alive());
    let users = users.context("the container has ended")?;
    let record = File::open(key.path())?;
    wait_until(PATIENCE, || record.try_lock().is_ok());
    let (connection, view) = Connection::new("isons")?;
    let tree = while_on_top(view, &mounts, || {
        drop(opening);
        wait_until(PATIENCE, || !readlinkat(&caller, "ns/mnt").is_ok_and(|link| link != *name));
    })?;
    process::fork(User::Same, CloneFlags::empty(), move || serve(connection, tree, &users).is_err().into())?;
    Ok(())
}

/// Whether the thread with this directory in /proc is podman's, and has the namespace `name` open.
fn is_podman_with(thread: &Path, name: &str) -> std::io::Result<bool> {
    // A process inside can give itself any name, and must not make the host start servers.
    if fs::metadata(thread.join("ns/user"))?.ino() != INITIAL_INODE {
        return Ok(false);
    }
    let is_it = |entry: fs::DirEntry| fs::read_link(entry.path()).is_ok_and(|link| link == Path::new(name));
    Ok(fs::read(thread.join("comm"))? == b"podman\n" && fs::read_dir(thread.join("fd"))?.flatten().any(is_it))
}

/// Runs `job` while `view` covers the root of the mount namespace `mounts`, and returns that root.
fn while_on_top(view: Mount, mounts: &File, job: impl FnOnce()) -> Result<OwnedFd> {
    let descriptors = open_path("/proc/self/fd")?;
    let _way_back = WayBack::here()?;
    setns(mounts, CloneFlags::CLONE_NEWNS)?;
    let root = open_path("/")?;
    fchdir(descriptors)?;
    view.attach(&root)?;
    job();
    let number = view.as_fd().as_raw_fd().to_string();
    umount2(number.as_str(), MntFlags::MNT_DETACH).context("cannot take the view off the container's root")?;
    Ok(root)
}

/// As root inside, for as long as the copy lasts. That server sees plain ids, and has no power over the host.
pub(super) fn serve(connection: Connection, tree: OwnedFd, users: &UserNs) -> Result<()> {
    settle_in(c"isons-copy", &[connection.as_fd(), tree.as_fd(), users.as_fd()])?;
    setns(users, CloneFlags::CLONE_NEWUSER)?;
    setgroups(&[])?;
    setresgid(0.into(), 0.into(), 0.into())?;
    setresuid(0.into(), 0.into(), 0.into())?;
    Ok(connection.serve(tree, None, None)?)
}
