//! `exec`, and the commands that crun can take as they are.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;

use super::space::Space;
use super::{gifts, podman_copy};
use crate::args::Target;
use crate::config::{self, User};
use crate::crun::{Crun, State};
use crate::files::{CGROUPS, read_limited};
use crate::plan::ids::{self, InsideIds};
use crate::process::Process;
use crate::store::Key;

/// For a command that comes while an init system is still in the top cgroup, and may leave it at any moment.
const ASIDE: &str = "exec";

/// containerd knows a deleted container only by runc's words, and with crun's would try to kill it for ever.
pub(super) fn require(crun: &Crun<'_>, id: &str) -> Result<State> {
    let state = State::of(crun.root(), id);
    ensure!(state.exists(), "container `{id}` does not exist");
    Ok(state)
}

pub(crate) fn pass_on(crun: &Crun<'_>, id: &str) -> Result<u8> {
    require(crun, id)?;
    crun.replace_us()
}

pub(crate) fn exec(crun: &Crun<'_>, target: &Target) -> Result<u8> {
    let state = require(crun, &target.id)?;
    // For a container that has stopped, crun has the right words.
    let Some(init) = state.init() else { return crun.replace_us() };
    let key = Key::of(crun.root(), &target.id);
    let Some(record) = key.read().transpose() else { return crun.replace_us() };
    let record = record.ok();
    let space = match &record {
        Some(record) => record.open_namespace().map(|namespace| Space { namespace, maps: record.maps.clone() }),
        // The process itself tells nearly all that a damaged record did.
        None => Space::of_process(init.pid())?,
    };
    let Some(space) = space else { return crun.replace_us() };
    let has_init_system = record.is_some_and(|record| record.has_init_system);
    // Without `--detach`, crun would hold copies off until the command has ended. podman always gives it.
    let _held_off = target.option("detach").and_then(|_| podman_copy::hold_off(&key));
    if let Some(maps) = &space.maps {
        InsideIds::of(maps).require(&ids::of_user(&user(target)?))?;
    }
    gifts::pipes(&space)?;
    match target.option("cgroup").is_none().then(|| cgroup(&state, init, has_init_system)).flatten() {
        Some(cgroup) => crun.replace_us_in(cgroup),
        None => crun.replace_us(),
    }
}

/// The user that `exec` is to run as. crun refuses a `--user` that is not `UID[:GID]`.
fn user(target: &Target) -> Result<User> {
    if let Some(path) = target.option("process").map(Path::new) {
        let read = || anyhow::Ok(serde_json::from_slice::<config::Process>(&read_limited(path)?)?);
        return Ok(read().with_context(|| format!("cannot use {}", Printable::path(path)))?.user);
    }
    let text = target.option("user").unwrap_or_default().to_string_lossy();
    let mut ids = text.split(':').map(|id| id.parse().unwrap_or(0));
    Ok(User { uid: ids.next().unwrap_or(0), gid: ids.next().unwrap_or(0), additional_gids: Vec::new() })
}

/// Where the command starts, relative to the container's top cgroup, or `None` to leave the choice to crun.
///
/// crun picks the top one for as long as that has no controller enabled, and the kernel enables none while a process
/// is there. So a command during systemd's boot, such as a health check, would leave the container without
/// controllers for good.
fn cgroup(state: &State, init: Process, has_init_system: bool) -> Option<PathBuf> {
    let top = state.cgroup()?;
    // Version 1 of cgroups has other lines.
    let line = fs::read(format!("/proc/{}/cgroup", init.pid())).ok()?;
    let first = Path::new(OsStr::from_bytes(line.strip_prefix(b"0::/")?.strip_suffix(b"\n")?));
    let below = first.strip_prefix(&top).ok()?;
    if !below.as_os_str().is_empty() {
        return Some(below.to_owned());
    }
    (has_init_system && fs::create_dir_all(Path::new(CGROUPS).join(top).join(ASIDE)).is_ok()).then(|| ASIDE.into())
}
