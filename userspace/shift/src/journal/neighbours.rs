//! The journals of other directories, which may lie above a tree or within it.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::path::PathBuf;

use isons_sys::inode::Stat;

use super::format::Header;
use super::{fault, maps_text};
use crate::tree::Tree;
use crate::{Error, Request, Result};

pub(crate) struct Neighbours {
    directory: PathBuf,
    names: HashSet<OsString>,
    maps: Vec<u8>,
}

impl Neighbours {
    /// The caller has locked its own journal, so of two shifts that start at once, one at least sees the other.
    pub(crate) fn list(request: &Request<'_>) -> Self {
        // An ordinary user's dry run may not read them.
        let entries = fs::read_dir(request.journals).into_iter().flatten().flatten();
        let names = entries.map(|entry| entry.file_name()).collect();
        Self { directory: request.journals.into(), names, maps: maps_text(request) }
    }

    pub(crate) fn has(&self, tree: &Tree, directory: &Stat) -> bool {
        self.names.contains(&OsString::from(tree.journal_name_of(directory)))
    }

    /// The first of `directories` that is as a shift between the same maps left it. Fails if one's is unfinished.
    pub(crate) fn first_finished(&self, tree: &Tree, directories: &[(PathBuf, Stat)]) -> Result<Option<PathBuf>> {
        let mut first = None;
        for (directory, stat) in directories {
            let journal = self.directory.join(tree.journal_name_of(stat));
            let Ok(mut file) = File::open(&journal) else { continue };
            if let Err(TryLockError::WouldBlock) = file.try_lock_shared() {
                return Err(Error::Busy);
            }
            match Header::read(&mut file).map_err(|error| fault(&journal, error))? {
                Some(header) if header.finished.is_none() => {
                    return Err(super::unfinished(directory, &header, journal));
                }
                Some(header) if header.maps == self.maps && header.finished == Some((stat.uid, stat.gid)) => {
                    first.get_or_insert_with(|| directory.clone());
                }
                _ => {}
            }
        }
        Ok(first)
    }
}
