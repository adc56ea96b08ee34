//! Where the tables and the programs' links are pinned.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use isons_sys::Call as _;

use crate::Error;

const PINS: &str = "/sys/fs/bpf/isons-broker";
/// The layout of the tables and of a record. It names their directory. A table that an older daemon can
/// do without may be added within a format.
const FORMAT: &str = "v1";

/// The directories of the tables and of the links.
pub(super) fn make_directories() -> Result<(PathBuf, PathBuf), Error> {
    if !isons_bpf::has_file_system() {
        return Err(Error::NoBpfFs);
    }
    let tables = table_directory()?;
    let links = tables.join("links");
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&links);
    made.to(format_args!("make {}", links.display()))?;
    Ok((tables, links))
}

/// A directory of format v1 may have a queue of sightings. It holds nothing that a daemon needs at its start.
pub(super) fn remove_retired_tables(directory: &Path) -> isons_sys::Result<()> {
    let path = directory.join("SIGHTINGS");
    isons_sys::unless_missing(fs::remove_file(&path)).map(drop).to(format_args!("remove {}", path.display()))
}

/// The kernel detaches the programs and frees the tables soon after.
pub(crate) fn unpin() -> Result<(), Error> {
    Ok(isons_sys::unless_missing(fs::remove_dir_all(PINS)).map(drop).to(format_args!("remove {PINS}"))?)
}

pub(super) fn table_directory() -> Result<PathBuf, Error> {
    let ours = Path::new(PINS).join(FORMAT);
    match entries(PINS.as_ref()).unwrap_or_default().into_iter().find(|other| *other != ours) {
        Some(other) => Err(Error::UnknownFormat(other)),
        None => Ok(ours),
    }
}

pub(super) fn entries(directory: &Path) -> isons_sys::Result<Vec<PathBuf>> {
    let paths = fs::read_dir(directory).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    std::io::Result::to(paths, format_args!("read {}", directory.display()))
}
