//! The commands for a container that exists.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use nix::sys::signal::{Signal, kill};

use crate::args::Target;
use crate::config::{self, Process, User};
use crate::crun::{self, Crun};
use crate::record::{Lock, Record};
use crate::request::Named;
use crate::space::{self, Space};
use crate::{cgroup, handover};

/// How long `delete --force` lets a `create` finish before it kills that.
const PATIENCE: Duration = Duration::from_secs(30);

/// containerd knows a deleted container only by runc's words, and with crun's would try to kill it for ever.
fn require(crun: &Crun<'_>, id: &str) -> Result<()> {
    let is_gone = matches!(crun::status_file(&crun.invocation.globals.root, id).try_exists(), Ok(false));
    ensure!(!is_gone, "container `{id}` does not exist");
    Ok(())
}

pub(crate) fn pass_on(crun: &Crun<'_>, id: &str) -> Result<u8> {
    require(crun, id)?;
    crun.replace_us()
}

pub(crate) fn exec(crun: &Crun<'_>, target: &Target) -> Result<u8> {
    require(crun, &target.id)?;
    let mut options = Vec::new();
    // For a container that has stopped, crun has the right words.
    if let Some(record) = Record::find(&crun.invocation.globals.root, &target.id)?
        && let Some(namespace) = record.open_namespace()
    {
        if let Some(maps) = &record.maps {
            space::require(maps, &Named::of_user(&user(target)?))?;
        }
        refresh(&record);
        if target.option("cgroup").is_none()
            && let Some(cgroup) = cgroup::for_exec(&record)
        {
            options = vec!["--cgroup".into(), cgroup.into()];
        }
        handover::pipes(&Space { namespace, maps: record.maps })?;
    }
    crun.replace_us_with(&options)
}

/// The user that `exec` is to run as. crun refuses a `--user` that is not `UID[:GID]`.
fn user(target: &Target) -> Result<User> {
    if let Some(path) = target.option("process").map(Path::new) {
        let process = config::read_limited(path).and_then(|bytes| Ok(serde_json::from_slice::<Process>(&bytes)?));
        return Ok(process.with_context(|| format!("cannot use {}", Printable::path(path)))?.user);
    }
    let text = target.option("user").unwrap_or_default().to_string_lossy();
    let mut ids = text.split(':').map(|id| id.parse().unwrap_or(0));
    Ok(User { uid: ids.next().unwrap_or(0), gid: ids.next().unwrap_or(0), additional_gids: Vec::new() })
}

/// `start`, `pause` and `resume`, around which engines work on a container's files.
pub(crate) fn switch(crun: &Crun<'_>, target: &Target) -> Result<u8> {
    Record::find(&crun.invocation.globals.root, &target.id)?.iter().for_each(refresh);
    pass_on(crun, &target.id)
}

fn refresh(record: &Record) {
    if let Some(overlay) = &record.overlay {
        overlay.refresh(record.init());
    }
}

pub(crate) fn delete(crun: &Crun<'_>, target: &Target) -> Result<u8> {
    let root = &crun.invocation.globals.root;
    if !nix::unistd::geteuid().is_root() {
        return crun.replace_us();
    }
    isons_sys::process::keep_exit_statuses()?;
    let record = Record::find(root, &target.id)?;
    let is_forced = target.option("force").is_some();
    if let Some(record) = record.as_ref().filter(|_| is_forced) {
        await_creation(record);
    }
    let mut status = crun.run(&[], |_| Ok(()))?;
    // The crun of a `delete` that was killed goes on, and can take the container from under this one.
    if status != 0 && is_forced {
        thread::sleep(Duration::from_millis(200));
        status = crun.run(&[], |_| Ok(()))?;
    }
    let lock = Lock::take()?;
    // The sweep would keep quiet about a failure.
    if let Some(record) = Record::find(root, &target.id)?
        && status == 0
        && !crun::status_file(root, &target.id).exists()
        && record.makers().next().is_none()
    {
        lock.remove(&record)?;
    }
    lock.sweep()?;
    if status != 0 && !is_forced {
        require(crun, &target.id)?;
    }
    Ok(status)
}

/// The crun of a runtime that was killed goes on, and must not make the container after its deletion.
fn await_creation(record: &Record) {
    let start = Instant::now();
    while record.makers().next().is_some() && record.init().is_none() {
        if start.elapsed() > PATIENCE {
            // One that has ended meanwhile needs no signal.
            record.makers().for_each(|maker| _ = kill(maker.pid(), Signal::SIGKILL));
        }
        if start.elapsed() > 2 * PATIENCE {
            return;
        }
        thread::sleep(Duration::from_millis(10));
    }
}
