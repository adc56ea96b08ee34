//! `delete`, and removing what was made for a container that is gone.

use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use isons_sys::mount_table::Position;
use isons_sys::{remount, unless_missing};
use nix::sys::signal::{Signal, kill};

use super::commands::require;
use super::takeover;
use crate::args::Line;
use crate::crun::{Crun, State};
use crate::files::open_path;
use crate::process::{Process, wait_until};
use crate::store::{Key, Lock, Record, Stage, TwinOverlay};

/// How long a call lets another finish its work on the same container.
const PATIENCE: Duration = Duration::from_secs(30);

/// How many other records each start looks at, in case their `delete` never came.
const SWEPT: usize = 2;

pub(crate) fn delete(crun: &Crun<'_>, line: &Line) -> Result<u8> {
    isons_sys::process::keep_exit_statuses()?;
    let key = Key::of(crun.root(), &line.id);
    let is_forced = line.options.is_on("force");
    if is_forced {
        await_creation(&key);
    }
    let mut status = crun.run(line)?;
    // The crun of a `delete` that was killed goes on, and can take the container from under this one.
    if status != 0 && is_forced {
        thread::sleep(Duration::from_millis(200));
        status = crun.run(line)?;
    }
    if !State::of(crun.root(), &line.id).exists() {
        remove_once_free(&key)?;
    }
    if status != 0 && !is_forced {
        require(crun, &line.id)?;
    }
    Ok(status)
}

/// Before a container is made: removes what an earlier one of that id has left, and looks at a few others.
pub(super) fn clear_the_way(root: &Path, id: &str) -> Result<()> {
    ensure!(!State::of(root, id).exists(), "container `{id}` already exists");
    remove_once_free(&Key::of(root, id))?;
    let keys: Vec<_> = Key::all().collect();
    for key in fastrand::choose_multiple(&keys, SWEPT) {
        // Another container's fault is none of this one's. Its own `delete` reports it.
        if key.read().is_ok_and(|record| record.is_some_and(|record| record.is_abandoned())) {
            let _ = remove_if_abandoned(key);
        }
    }
    Ok(())
}

/// For the process that was creating the container.
pub(super) fn remove_own(record: Record) -> Result<()> {
    remove(Lock::take()?, record)
}

/// The crun of a runtime that was killed goes on, and must not make the container after its deletion.
fn await_creation(key: &Key) {
    let Ok(Some(record @ Record { stage: Stage::Creating { .. }, .. })) = key.read() else { return };
    let is_over = || record.stage.workers().next().is_none() || record.state().init().is_some();
    if !wait_until(PATIENCE, is_over) {
        // One that has ended meanwhile needs no signal.
        record.stage.workers().for_each(|worker| _ = kill(worker.pid(), Signal::SIGKILL));
        wait_until(PATIENCE, is_over);
    }
}

/// crun must not know the container. The engine goes on to use its overlay, so another call's removal is waited for.
fn remove_once_free(key: &Key) -> Result<()> {
    let mut outcome = Ok(None);
    let is_over = wait_until(PATIENCE, || {
        outcome = remove_if_abandoned(key);
        !matches!(outcome, Ok(Some(Stage::Removing { .. })))
    });
    ensure!(is_over, "another call is still removing the container");
    outcome.map(drop)
}

/// Returns the container's stage if it is not. A damaged record counts as abandoned.
fn remove_if_abandoned(key: &Key) -> Result<Option<Stage>> {
    let lock = Lock::take()?;
    lock.remove_draft();
    match key.read() {
        Ok(None) => {}
        Ok(Some(record)) if record.is_abandoned() => remove(lock, record)?,
        Ok(Some(record)) => return Ok(Some(record.stage)),
        Err(_) => {
            drop(lock);
            takeover::recover(key).map(|overlay| takeover::end(key, &overlay, false)).transpose()?;
            Lock::take()?.remove(key, None)?;
        }
    }
    Ok(None)
}

/// Unmounting can wait for a disk, so the record's stage keeps others off meanwhile, and not the lock.
fn remove(mut lock: Lock, mut record: Record) -> Result<()> {
    let key = Key::of(&record.root, &record.id);
    if record.overlay.is_some() || record.twin_overlay.is_some() {
        let may_be_partial = record.stage != Stage::Created;
        record.stage = Stage::Removing { runtime: Process::current()? };
        lock.save(&record)?;
        drop(lock);
        record.overlay.iter().try_for_each(|overlay| takeover::end(&key, overlay, may_be_partial))?;
        record.twin_overlay.iter().try_for_each(remove_twin)?;
        lock = Lock::take()?;
    }
    lock.remove(&key, Some(&record))
}

/// The engine may go on using its overlay, which has heard nothing of what the container did.
fn remove_twin(TwinOverlay { first: (path, device), work }: &TwinOverlay) -> Result<()> {
    if let Some(engines) = open_path(path).ok().filter(|top| Position::of(top).is_ok_and(|it| it.device == *device)) {
        remount::forget_cached_names(engines)?;
    }
    let removed = unless_missing(fs::remove_dir_all(work));
    removed.map(drop).with_context(|| format!("cannot remove {}", Printable::path(work)))
}
