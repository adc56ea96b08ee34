//! `exec`.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use serde::Deserialize;
use serde_json::Value;

use super::commands::require;
use super::space::Space;
use super::{apparmor, hand_over, podman_copy};
use crate::args::Line;
use crate::config::{self, Config};
use crate::crun::{Crun, State};
use crate::files::{CGROUPS, in_memory, read_limited};
use crate::plan::ids::{self, InsideIds};
use crate::plan::process;
use crate::process::Process;
use crate::store::Key;

/// For a command that comes while an init system is still in the top cgroup, and may leave it at any moment.
const ASIDE: &str = "exec";

pub(crate) fn exec(crun: &Crun<'_>, mut line: Line) -> Result<u8> {
    let state = require(crun, &line.id)?;
    let mut edited = described(&line, &state)?;
    let typed = config::Process::deserialize(&edited).context("cannot use the process to run")?;
    // crun refuses a paused container in any case.
    line.options.remove(&["ignore-paused"]);
    line.options.remove(&process::DESCRIBING);
    line.rest.clear();

    let key = Key::of(crun.root(), &line.id);
    let mut _held_off = None;
    // For a container that has stopped, crun has the right words.
    if let Some(init) = state.init()
        && let Some((space, has_init_system)) = ours(&key, init)?
    {
        // Without `--detach`, crun would hold copies off until the command has ended. podman always gives it.
        _held_off = line.options.is_on("detach").then(|| podman_copy::hold_off(&key));
        if let Some(maps) = &space.maps {
            InsideIds::of(maps).require(&ids::of_user(&typed.user))?;
        }
        if typed.has_apparmor_profile() || is_confined(init) {
            crun.require_apparmor()?;
            apparmor::shed_mere_names();
        }
        process::raise_limits(&typed, &mut edited);
        hand_over::pipes(&space)?;
        if line.options.text("cgroup").is_none()
            && let Some(cgroup) = cgroup(&state, init, has_init_system)
        {
            line.options.set("cgroup", cgroup);
        }
    }
    let (_file, path) = in_memory(&edited)?;
    line.options.set("process", path);
    crun.replace_us(&line)
}

/// The process to run, as JSON.
fn described(line: &Line, state: &State) -> Result<Value> {
    let Some(path) = line.options.text("process").map(Path::new) else {
        let bundle = state.bundle().context("crun's state of the container names no bundle")?;
        return process::of_line(Config::read(&bundle)?.edited["process"].take(), line);
    };
    let read = || {
        let process: Value = serde_json::from_slice(&read_limited(path)?)?;
        ensure!(process.is_object(), "it is no JSON object");
        Ok(process)
    };
    read().with_context(|| format!("cannot use {}", Printable::path(path)))
}

/// The container's namespace and whether it has an init system, unless it went to crun unchanged.
fn ours(key: &Key, init: Process) -> Result<Option<(Space, bool)>> {
    Ok(match key.read() {
        Ok(None) => None,
        Ok(Some(record)) => {
            record.open_namespace().map(|namespace| (Space { namespace, maps: record.maps }, record.has_init_system))
        }
        // The process itself tells nearly all that a damaged record did.
        Err(_) => Space::of_process(init.pid())?.map(|space| (space, false)),
    })
}

/// Whether it has an AppArmor profile, which a command inherits.
fn is_confined(init: Process) -> bool {
    fs::read(format!("/proc/{}/attr/apparmor/current", init.pid())).is_ok_and(|label| !label.starts_with(b"unconfined"))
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
