//! Where the tables and the programs' links are pinned.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use aya::maps::{Map, MapData};
use isons_sys::Call as _;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use super::Tables;
use crate::Error;

const BPF_FS: &str = "/sys/fs/bpf";
const PINS: &str = "/sys/fs/bpf/isons-broker";
/// The layout of the tables and of a record. It names their directory.
const FORMAT: &str = "v1";

/// The directories of the tables and of the links.
pub(super) fn make_directories() -> Result<(PathBuf, PathBuf), Error> {
    if !statfs(BPF_FS).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC) {
        return Err(Error::NoBpfFs);
    }
    let tables = table_directory()?;
    let links = tables.join("links");
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&links);
    made.to(format_args!("make {}", links.display()))?;
    Ok((tables, links))
}

/// Those that a daemon left. `None` if there was none, or it was killed before it could lend anything.
pub(crate) fn pinned_tables() -> Result<Option<Tables>, Error> {
    let directory = table_directory()?;
    let paths = ["LOANS", "RECORDS", "GRANTS"].map(|name| directory.join(name));
    if !paths.iter().all(|path| path.exists()) {
        return Ok(None);
    }
    let [loans, records, grants] = paths.map(|path| MapData::from_pin(path).map(Map::HashMap));
    Ok(Some(Tables { loans: loans?.try_into()?, records: records?.try_into()?, grants: grants?.try_into()? }))
}

/// The kernel detaches the programs and frees the tables soon after.
pub(crate) fn unpin() -> Result<(), Error> {
    match fs::remove_dir_all(PINS) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => Ok(removed.to(format_args!("remove {PINS}"))?),
    }
}

fn table_directory() -> Result<PathBuf, Error> {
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
