//! Working in another mount namespace for a while. The process must have one thread.

use std::fs::File;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns};
use nix::unistd::fchdir;

use crate::facts::mount_namespace;
use crate::files::open_path;
use crate::overlay::MountNamespace;

/// The way back to where the process is now, which it takes when this is dropped.
pub(super) struct WayBack {
    namespace: File,
    directory: OwnedFd,
}

impl WayBack {
    pub(super) fn here() -> Result<Self> {
        Ok(Self { namespace: File::open("/proc/self/ns/mnt")?, directory: open_path(".")? })
    }
}

impl Drop for WayBack {
    fn drop(&mut self) {
        // The host's root may enter any namespace, so only a lack of memory could fail these.
        let _ = setns(&self.namespace, CloneFlags::CLONE_NEWNS);
        let _ = fchdir(&self.directory);
    }
}

/// `None` if the namespace can no longer be reached.
pub(super) fn within<T>(namespace: MountNamespace, job: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
    if mount_namespace("thread-self")? == namespace.inode {
        return job().map(Some);
    }
    let file = File::open(format!("/proc/{}/ns/mnt", namespace.member.pid()));
    let Some(file) = file.ok().filter(|_| namespace.member.is_alive()) else { return Ok(None) };
    let _way_back = WayBack::here()?;
    setns(file, CloneFlags::CLONE_NEWNS).context("cannot enter the engine's mount namespace")?;
    job().map(Some)
}

/// Runs `job` with `directory` as the working directory.
pub(super) fn in_directory<T>(directory: &std::path::Path, job: impl FnOnce() -> T) -> Result<T> {
    let here = open_path(".")?;
    fchdir(open_path(directory)?)?;
    let done = job();
    fchdir(here)?;
    Ok(done)
}
