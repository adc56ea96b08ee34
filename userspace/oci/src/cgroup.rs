//! The cgroup in which `exec` starts a command.
//!
//! crun picks the container's top cgroup for as long as that has no controller enabled, and the kernel enables none
//! while a process is there. So a command during systemd's boot, such as a health check, would leave the container
//! without controllers for good.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::crun;
use crate::process::Process;
use crate::record::Record;

pub(crate) const MOUNT: &str = "/sys/fs/cgroup";

/// For a command that comes while an init system is still in the top cgroup, and may leave it at any moment.
const ASIDE: &str = "exec";

/// A cgroup relative to the container's top one, or `None` to leave the choice to crun.
pub(crate) fn for_exec(record: &Record) -> Option<PathBuf> {
    let top = Path::new(MOUNT).join(crun::cgroup(&record.root, &record.id)?);
    let first = of(record.init()?)?;
    let below = first.strip_prefix(&top).ok()?;
    if !below.as_os_str().is_empty() {
        return Some(below.to_owned());
    }
    (record.has_init_system && fs::create_dir_all(top.join(ASIDE)).is_ok()).then(|| ASIDE.into())
}

/// The directory of a process's cgroup, unless the host has version 1 of cgroups.
fn of(process: Process) -> Option<PathBuf> {
    let line = fs::read(format!("/proc/{}/cgroup", process.pid())).ok()?;
    Some(Path::new(MOUNT).join(OsStr::from_bytes(line.strip_prefix(b"0::/")?.strip_suffix(b"\n")?)))
}
