//! The guard's directory in the BPF file system.
//!
//! ```text
//! CONTROL, EVENTS, ...   maps that every generation shares
//! 7/                     generation 7: its maps, and the links of its programs, whose names start with `isons_`
//! ```
//!
//! `CONTROL` names the generation in force. Any other refuses nothing, and is litter to be swept.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use aya::maps::{HashMap, Map, MapData, MapError};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::loaded_programs;
use isons_ebpf_common::control;

use crate::{Error, Result};
use isons_bpf::Attempt;

pub(crate) const ROOT: &str = "/sys/fs/bpf/isons-guard";
pub(crate) const SHARED_MAPS: [&str; 4] = ["CONTROL", "TOTALS", "LANES", "EVENTS"];

pub(crate) fn root() -> &'static Path {
    ROOT.as_ref()
}

pub(crate) fn generation_dir(generation: u32) -> PathBuf {
    root().join(generation.to_string())
}

/// Opens a pinned map as the type `M`.
pub(crate) fn open<M: TryFrom<Map, Error = MapError>>(dir: &Path, name: &str) -> Result<M> {
    let path = dir.join(name);
    let map = MapData::from_pin(&path).and_then(Map::from_map_data).and_then(M::try_from);
    Ok(map.to(format_args!("open {}", path.display()))?)
}

/// `None` for a key that is not in its map.
pub(crate) fn found<V>(lookup: Result<V, MapError>) -> Result<Option<V>> {
    match lookup {
        Err(MapError::KeyNotFound) => Ok(None),
        other => Ok(other.map(Some).to("read the guard's tables")?),
    }
}

/// Whether the directory exists. Anyone may create one in /sys/fs/bpf, so its owner is checked.
pub(crate) fn exists() -> Result<bool> {
    match fs::symlink_metadata(ROOT) {
        Ok(found) if found.is_dir() && found.uid() == 0 && found.mode() & 0o077 == 0 => Ok(true),
        Ok(_) => Err(Error::ForeignPins),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(Error::NotRoot),
        Err(error) => Err(error).to(format_args!("look at {ROOT}"))?,
    }
}

fn control() -> Result<Option<HashMap<MapData, u32, u32>>> {
    if !exists()? {
        return Ok(None);
    }
    let pinned = || root().join("CONTROL").try_exists().map_err(|_| Error::NotRoot);
    match open(root(), "CONTROL") {
        Err(_) if !pinned()? => Ok(None),
        opened => opened.map(Some),
    }
}

/// The generation in force.
pub(crate) fn active() -> Result<Option<u32>> {
    let Some(map) = control()? else { return Ok(None) };
    match found(map.get(&control::FORMAT, 0))? {
        Some(format) if format != control::CURRENT_FORMAT => Err(Error::Format(format)),
        _ => found(map.get(&control::ACTIVE, 0)),
    }
}

/// Reads the generation in force, and again if a restart replaces it meanwhile. Takes no lock.
pub(crate) fn read_active<T>(read: impl Fn(&Path) -> Result<T>) -> Result<Option<T>> {
    while let Some(generation) = active()? {
        let result = read(&generation_dir(generation));
        if active()? == Some(generation) {
            return result.map(Some);
        }
    }
    Ok(None)
}

/// The ids of the programs whose links are pinned in `generation`.
pub(crate) fn program_ids(generation: &Path) -> Vec<u32> {
    let id = |link: PathBuf| Some(FdLink::from(PinnedLink::from_pin(link).ok()?).info().ok()?.program_id());
    let entries = fs::read_dir(generation).into_iter().flatten().flatten();
    let links = entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"isons_"));
    links.filter_map(|link| id(link.path())).collect()
}

/// The right to change the directory. The kernel takes it back from a process that dies.
pub(crate) struct Lock {
    _directory: File,
}

impl Lock {
    /// Creates the directory if need be, and waits for any other start or stop.
    pub(crate) fn take() -> Result<Self> {
        let action = format_args!("lock {ROOT}");
        loop {
            match DirBuilder::new().mode(0o700).create(ROOT) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error).to(action)?,
                _ if !exists()? => continue,
                _ => {}
            }
            let directory = match File::open(ROOT) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                opened => opened.to(action)?,
            };
            directory.lock().to(action)?;
            // Whoever had the lock may have removed the directory.
            if directory.metadata().to(action)?.nlink() != 0 {
                return Ok(Self { _directory: directory });
            }
        }
    }

    /// The one step that changes which writes are refused.
    pub(crate) fn activate(&self, generation: u32) -> Result<()> {
        let mut map = control()?.ok_or(Error::NotRunning)?;
        map.insert(control::FORMAT, control::CURRENT_FORMAT, 0).to("mark the guard's format")?;
        Ok(map.insert(control::ACTIVE, generation, 0).to("put the guard in force")?)
    }

    /// Takes the guard out of force, whatever its format. False if it was not in force.
    pub(crate) fn deactivate(&self) -> bool {
        control().ok().flatten().is_some_and(|mut map| map.remove(&control::ACTIVE).is_ok())
    }

    /// Removes every generation but `kept`. With none to keep, removes the shared maps too.
    pub(crate) fn sweep(&self, kept: Option<u32>) -> Result<()> {
        let action = format_args!("clear {ROOT}");
        let mut programs = Vec::new();
        for entry in fs::read_dir(ROOT).to(action)? {
            let path = entry.to(action)?.path();
            if path.is_dir() && kept.is_none_or(|kept| path != generation_dir(kept)) {
                programs.extend(program_ids(&path));
                fs::remove_dir_all(path).to(action)?;
            } else if kept.is_none() {
                fs::remove_file(path).to(action)?;
            }
        }
        wait_for_unload(&programs);
        Ok(())
    }

    /// Removes the shared maps that only the programs of an earlier release used.
    pub(crate) fn drop_unused_maps(&self) {
        // Usually it is not there.
        let _ = fs::remove_file(root().join("WRITES"));
    }

    /// Removes the directory and all in it.
    pub(crate) fn remove(self) -> Result<()> {
        self.sweep(None)?;
        Ok(fs::remove_dir(ROOT).to(format_args!("remove {ROOT}"))?)
    }
}

/// The kernel detaches an unpinned program a little later. Gives up on one that another process holds open.
fn wait_for_unload(programs: &[u32]) {
    for _ in 0..250 {
        if programs.is_empty() || !loaded_programs().flatten().any(|program| programs.contains(&program.id())) {
            return;
        }
        thread::sleep(Duration::from_millis(20));
    }
}
