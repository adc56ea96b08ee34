//! What one pod leaves for the next on the same node. A reboot rightly forgets it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use isons_sys::unless_missing;

const DIRECTORY: &str = "/run/isons-node";

fn path(name: &str) -> PathBuf {
    Path::new(DIRECTORY).join(name)
}

pub(crate) fn read(name: &str) -> Result<Option<Vec<u8>>> {
    unless_missing(fs::read(path(name))).with_context(|| format!("cannot read {DIRECTORY}/{name}"))
}

pub(crate) fn write(name: &str, contents: &[u8]) -> Result<()> {
    Ok(isons_ranges::replace_file(&path(name), contents)?)
}

pub(crate) fn remove(name: &str) -> Result<()> {
    unless_missing(fs::remove_file(path(name))).map(drop).with_context(|| format!("cannot remove {DIRECTORY}/{name}"))
}

pub(crate) fn remove_all() -> Result<()> {
    unless_missing(fs::remove_dir_all(DIRECTORY)).map(drop).with_context(|| format!("cannot remove {DIRECTORY}"))
}
