//! Starting, replacing and stopping the guard.

use isons_ebpf_common::Offsets;

use crate::adopt::adopt;
use crate::config::Manifest;
use crate::load::Generation;
use crate::pins::{self, Lock};
use crate::{Config, Error, Mode, Policy, Result, status, support};

/// What a start came to.
#[derive(Debug)]
pub struct Started {
    /// False if the same programs were already in force with the same settings.
    pub changed: bool,
    /// What the administrator should know besides.
    pub warnings: Vec<String>,
}

/// Puts `config` in force, with no gap if the guard is running. On failure, or if the process is killed
/// before the last step, what was in force stays.
pub fn start(config: Config) -> Result<Started> {
    support::require_root()?;
    let offsets = support::examine()?;
    replace(Lock::take()?, config, &offsets)
}

/// Does all that [`start`] does to prove the guard on the running kernel, and then removes it again. It refuses
/// nothing meanwhile, and leaves a running guard alone.
pub fn prove() -> Result<()> {
    let offsets = support::examine()?;
    support::require_root()?;
    let config = Config { mode: Mode::Audit, policy: Policy::strict(), capacity: 1024 };
    Generation::attach(None, &config, &offsets).map(drop)
}

/// As [`start`], with the settings of the running guard. Its policy file is not read again.
pub fn upgrade() -> Result<Started> {
    support::require_root()?;
    // Taking the lock would create the directory.
    pins::active()?.ok_or(Error::NotRunning)?;
    let offsets = support::examine()?;
    let lock = Lock::take()?;
    let running = pins::read_active(Manifest::read)?.ok_or(Error::NotRunning)?;
    replace(lock, running.config, &offsets)
}

fn replace(lock: Lock, config: Config, offsets: &Offsets) -> Result<Started> {
    let manifest = Manifest::new(config);
    let old = pins::active()?;
    lock.sweep(old)?;
    if old.is_some_and(|old| is_current(old, &manifest)) {
        return Ok(Started { changed: false, warnings: Vec::new() });
    }

    let new = old.map_or(1, |old| old + 1);
    match prepare(new, old, &manifest, offsets).and_then(|warnings| lock.activate(new).map(|()| warnings)) {
        Ok(warnings) => {
            lock.drop_unused_maps();
            lock.sweep(Some(new)).map(|()| Started { changed: true, warnings })
        }
        Err(error) => {
            // What this cannot remove is not in force, and the next start or stop removes it.
            let _ = if old.is_some() { lock.sweep(old) } else { lock.remove() };
            Err(error)
        }
    }
}

/// Whether `generation` is whole, has missed nothing, and was started with `manifest`.
fn is_current(generation: u32, manifest: &Manifest) -> bool {
    let dir = pins::generation_dir(generation);
    Manifest::read(&dir).is_ok_and(|running| running == *manifest)
        && pins::program_ids(&dir).len() == manifest.programs
        && status::usage(&dir).is_ok_and(|usage| usage.unrecorded_full + usage.unrecorded_quota == 0)
}

/// Leaves generation `new` pinned and up to date, but not in force. Returns warnings.
fn prepare(new: u32, old: Option<u32>, manifest: &Manifest, offsets: &Offsets) -> Result<Vec<String>> {
    let mut generation = Generation::attach(Some(new), &manifest.config, offsets)?;
    let adoption = adopt(&mut generation, old.map(pins::generation_dir).as_deref())?;
    if adoption.usage.unrecorded_full != 0 {
        return Err(Error::TooManyNamespaces(manifest.config.capacity));
    }
    generation.pin(&pins::generation_dir(new))?;
    manifest.pin(&pins::generation_dir(new))?;

    let hidden = adoption.hidden;
    let over_quota = adoption.usage.unrecorded_quota;
    let warnings = [
        (hidden != 0).then(|| format!("could not look into {hidden} processes or mounts; a namespace may be missing")),
        (over_quota != 0).then(|| {
            format!("{over_quota} maps hold no claim, because their users are over quota; a larger --capacity helps")
        }),
    ];
    Ok(warnings.into_iter().flatten().collect())
}

/// Removes the guard, with its claims and events. False if it was not running.
pub fn stop() -> Result<bool> {
    support::require_root()?;
    if !pins::exists()? {
        return Ok(false);
    }
    let lock = Lock::take()?;
    let was_running = lock.deactivate();
    lock.remove()?;
    Ok(was_running)
}
