//! The records of containers, in /run.
//!
//! A record keeps nothing alive. It is written before whatever it lists is made, and removed after that has gone. No
//! command needs the record of a container that it is not about, so one that is damaged harms no other.

mod index;
mod record;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use isons_idmap::Printable;
use isons_sys::unless_missing;
use serde::Serialize;

pub(crate) use self::index::{sharing, user_namespace};
pub(crate) use self::record::{Record, Stage, TwinOverlay, VERSION};
use crate::files::{DIRECTORY, make_directory, read_limited};

const RECORDS: &str = "/run/isons-oci/containers";
/// Locked by whoever changes a record. It holds the id at which the search for a range starts.
const LOCK: &str = "/run/isons-oci/lock";
const DRAFT: &str = "/run/isons-oci/draft";
/// The mode of the records' directory once the index has them all. A runtime that writes version 1 keeps no index,
/// and takes the sticky bit off at each call.
const INDEXED: u32 = 0o1700;

/// A running container of the runtime.
#[derive(Clone, Debug, Serialize)]
pub struct Container {
    /// The id that the engine gave it.
    pub id: String,
    /// Its name, where the engine lets that be known. It is safe to show.
    pub name: Option<String>,
    /// The inode of its user namespace, which the containers of a pod share.
    #[serde(skip)]
    pub namespace: u64,
    /// The host uid and gid that own that namespace.
    #[serde(skip)]
    pub owner: u32,
}

/// The running containers, by id. Only root can see any.
pub fn containers() -> Vec<Container> {
    let running = records().filter(|record| record.state().init().is_some());
    let mut containers: Vec<_> =
        running.map(|Record { id, name, namespace, owner, .. }| Container { id, name, namespace, owner }).collect();
    containers.sort_by(|a, b| a.id.cmp(&b.id));
    containers
}

/// Every record that can be read.
pub(crate) fn records() -> impl Iterator<Item = Record> {
    Key::all().filter_map(|key| key.read().ok()?)
}

/// The name of a container's record.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(String);

impl Key {
    /// `root` is crun's state directory.
    pub(crate) fn of(root: &Path, id: &str) -> Self {
        let bytes = root.components().flat_map(|part| part.as_os_str().as_encoded_bytes().iter().chain(b"/"));
        Self(format!("{id}.{:016x}", hash(bytes)))
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        Self::all_in(RECORDS.as_ref())
    }

    fn all_in(directory: &Path) -> impl Iterator<Item = Self> + use<> {
        let entries = fs::read_dir(directory).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().into_string().ok()).map(Self)
    }

    pub(crate) fn name(&self) -> &str {
        &self.0
    }

    pub(crate) fn path(&self) -> PathBuf {
        Path::new(RECORDS).join(&self.0)
    }

    /// `None` for a container that we passed on unchanged, or never saw. An error means that the record is damaged.
    pub(crate) fn read(&self) -> Result<Option<Record>> {
        let read = || unless_missing(read_limited(&self.path()))?.map(|bytes| Record::parse(&bytes)).transpose();
        read().with_context(|| format!("cannot read the record {}", Printable::path(&self.path())))
    }
}

/// FNV-1a, which every version computes alike.
fn hash<'a>(bytes: impl IntoIterator<Item = &'a u8>) -> u64 {
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// The right to change records. Its holder waits for no directory service, no disk and no other program.
pub(crate) struct Lock(File);

impl Lock {
    pub(crate) fn take() -> Result<Self> {
        let take = || -> io::Result<_> {
            let is_ready = fs::metadata(RECORDS).is_ok_and(|it| it.mode() & 0o7777 == INDEXED);
            if !is_ready {
                make_directory(DIRECTORY, 0o711)?;
                make_directory(RECORDS, 0o700)?;
                make_directory(index::INDEX, 0o700)?;
            }
            let file = File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(LOCK)?;
            file.lock()?;
            let lock = Self(file);
            if !is_ready {
                records().try_for_each(|record| index::add(&Key::of(&record.root, &record.id), &record))?;
                make_directory(RECORDS, INDEXED)?;
            }
            Ok(lock)
        };
        take().with_context(|| format!("cannot lock {LOCK}"))
    }

    /// Saves a new container's record.
    pub(crate) fn add(&self, record: &Record) -> Result<()> {
        self.save(record)?;
        index::add(&Key::of(&record.root, &record.id), record).with_context(|| format!("cannot write {}", index::INDEX))
    }

    pub(crate) fn save(&self, record: &Record) -> Result<()> {
        self.replace(&Key::of(&record.root, &record.id).path(), record)
    }

    /// Replaces a file of the runtime's in one step.
    pub(crate) fn replace(&self, path: &Path, contents: &impl Serialize) -> Result<()> {
        let saved = fs::write(DRAFT, serde_json::to_vec(contents)?).and_then(|()| fs::rename(DRAFT, path));
        saved.with_context(|| format!("cannot write {}", path.display()))
    }

    /// `record` is `None` if it is damaged.
    pub(crate) fn remove(&self, key: &Key, record: Option<&Record>) -> Result<()> {
        index::remove(key, record);
        let removed = unless_missing(fs::remove_file(key.path()));
        removed.map(drop).with_context(|| format!("cannot remove {}", key.path().display()))
    }

    /// Removes what a call that was killed may have been writing.
    pub(crate) fn remove_draft(&self) {
        let _ = fs::remove_file(DRAFT);
    }

    /// The id after the last range that was handed out.
    pub(crate) fn next_id(&self) -> u32 {
        let mut bytes = [0; 4];
        self.0.read_exact_at(&mut bytes, 0).map_or(0, |()| u32::from_le_bytes(bytes))
    }

    pub(crate) fn set_next_id(&self, id: u32) -> Result<()> {
        self.0.write_all_at(&id.to_le_bytes(), 0).with_context(|| format!("cannot write {LOCK}"))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing would not do, while a child has a copy of the descriptor.
        let _ = self.0.unlock();
    }
}
