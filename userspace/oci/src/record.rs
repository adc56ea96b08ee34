//! What the runtime remembers of each container, in /run.
//!
//! A record keeps nothing alive. It is written before whatever it lists is made, and counts for as long
//! as its container exists or is being created. Any later call removes one that has outlived that.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_idmap::{Maps, Printable};
use isons_sys::ns::UserNs;
use isons_sys::unless_missing;
use serde::{Deserialize, Serialize};

use crate::crun;
use crate::mounts::SecondOverlay;
use crate::process::Process;
use crate::space;

/// Not below /run/isons, whose mode is not ours to set: root inside must be able to search this.
pub(crate) const DIRECTORY: &str = "/run/isons-oci";
const RECORDS: &str = "/run/isons-oci/containers";
/// Locked by whoever changes a record. It holds the id at which the search for a range starts.
const LOCK: &str = "/run/isons-oci/lock";
const DRAFT: &str = "/run/isons-oci/draft";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    version: u32,
    /// crun's state directory. Ids are unique only within one.
    pub(crate) root: PathBuf,
    pub(crate) id: String,
    pub(crate) name: Option<String>,
    /// The user namespace's inode.
    pub(crate) namespace: u64,
    /// `None` if the namespace is isolated.
    pub(crate) maps: Option<Maps>,
    /// Whoever has one of these too gets the same user namespace.
    pub(crate) bonds: Vec<String>,
    /// Whether its command is an init system's. A record from an older runtime does not say.
    #[serde(default)]
    pub(crate) has_init_system: bool,
    /// The runtime that creates the container, and its descriptor of the namespace.
    creator: (Process, RawFd),
    /// The crun that it started.
    pub(crate) crun: Option<Process>,
    pub(crate) overlay: Option<SecondOverlay>,
}

/// A running container of the runtime.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Container {
    /// The id that the engine gave it.
    pub id: String,
    /// Its name, where the engine lets that be known. It is safe to show.
    pub name: Option<String>,
    /// The inode of its user namespace, which the containers of a pod share.
    #[serde(skip)]
    pub namespace: u64,
}

/// The running containers, by id. Only root can see any.
pub fn containers() -> Vec<Container> {
    let running = read_all().into_iter().flatten().flatten().filter(|record| record.init().is_some());
    let mut containers: Vec<_> =
        running.map(|Record { id, name, namespace, .. }| Container { id, name, namespace }).collect();
    containers.sort_by(|a, b| a.id.cmp(&b.id));
    containers
}

impl Record {
    pub(crate) fn new(root: &Path, id: &str, space: &space::Space) -> Result<Self> {
        Ok(Self {
            version: VERSION,
            root: root.to_owned(),
            id: id.to_owned(),
            name: None,
            namespace: space.namespace.inode(),
            maps: space.maps.clone(),
            bonds: Vec::new(),
            has_init_system: false,
            creator: (Process::of(nix::unistd::getpid())?, space.namespace.as_fd().as_raw_fd()),
            crun: None,
            overlay: None,
        })
    }

    /// `None` for a container that we passed on unchanged, or never saw.
    pub(crate) fn find(root: &Path, id: &str) -> Result<Option<Self>> {
        read(&path(root, id))
    }

    /// The processes that are still creating the container, or running it in the foreground.
    pub(crate) fn makers(&self) -> impl Iterator<Item = Process> {
        [self.creator.0].into_iter().chain(self.crun).filter(|process| process.is_alive())
    }

    /// The container's first process, while that lives.
    pub(crate) fn init(&self) -> Option<Process> {
        crun::init_process(&self.root, &self.id).filter(|process| process.is_alive())
    }

    /// Its user namespace, unless the container has stopped.
    pub(crate) fn open_namespace(&self) -> Option<UserNs> {
        let (creator, fd) = self.creator;
        // The creator comes first: if it has gone by then, crun's state is there.
        let held = UserNs::open(format!("/proc/{}/fd/{fd}", creator.pid()).as_ref()).ok();
        let held = held.filter(|_| creator.is_alive());
        let namespace = held.or_else(|| space::outermost(UserNs::of_process(self.init()?.pid()).ok()?).ok()?)?;
        (namespace.inode() == self.namespace).then_some(namespace)
    }

    fn is_current(&self) -> bool {
        let exists = || crun::status_file(&self.root, &self.id).exists();
        // The last look is for a container whose makers ended after the first.
        exists() || self.makers().next().is_some() || exists()
    }
}

/// The right to change records.
pub(crate) struct Lock(File);

impl Lock {
    pub(crate) fn take() -> Result<Self> {
        let take = || -> io::Result<_> {
            make_directory(DIRECTORY, 0o711)?;
            make_directory(RECORDS, 0o700)?;
            let file = File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(LOCK)?;
            file.lock().map(|()| Self(file))
        };
        take().with_context(|| format!("cannot lock {LOCK}"))
    }

    /// Removes what is left of containers that are gone, and returns the other records.
    pub(crate) fn sweep(&self) -> Result<Vec<Record>> {
        let _ = fs::remove_file(DRAFT);
        let records = read_all().with_context(|| format!("cannot read {RECORDS}"))?;
        let mut current = Vec::new();
        for record in records {
            let record = record?;
            // One that cannot be removed now is tried again by the next call, and holds its ids till then.
            if record.is_current() || self.remove(&record).is_err() {
                current.push(record);
            }
        }
        Ok(current)
    }

    pub(crate) fn save(&self, record: &Record) -> Result<()> {
        self.replace(&path(&record.root, &record.id), record)
    }

    /// Replaces a file of the runtime's in one step.
    pub(crate) fn replace(&self, path: &Path, contents: &impl Serialize) -> Result<()> {
        let saved = fs::write(DRAFT, serde_json::to_vec(contents)?).and_then(|()| fs::rename(DRAFT, path));
        saved.with_context(|| format!("cannot write {}", path.display()))
    }

    /// Removes the record, and first all that it lists.
    pub(crate) fn remove(&self, record: &Record) -> Result<()> {
        record.overlay.iter().try_for_each(SecondOverlay::remove)?;
        let path = path(&record.root, &record.id);
        unless_missing(fs::remove_file(&path)).map(drop).with_context(|| format!("cannot remove {}", path.display()))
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

/// Whatever the umask, and even if an earlier call was killed between the two steps.
pub(crate) fn make_directory(path: impl AsRef<Path>, mode: u32) -> io::Result<()> {
    match fs::create_dir(&path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => fs::set_permissions(path, Permissions::from_mode(mode)),
    }
}

fn path(root: &Path, id: &str) -> PathBuf {
    // FNV-1a, which every version computes alike.
    let bytes = root.components().flat_map(|part| part.as_os_str().as_encoded_bytes().iter().chain(b"/"));
    let hash =
        bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    Path::new(RECORDS).join(format!("{id}.{hash:016x}"))
}

fn read_all() -> io::Result<Vec<Result<Record>>> {
    let entries: Vec<_> = fs::read_dir(RECORDS)?.collect::<io::Result<_>>()?;
    Ok(entries.iter().filter_map(|entry| read(&entry.path()).transpose()).collect())
}

fn read(path: &Path) -> Result<Option<Record>> {
    #[derive(Deserialize)]
    struct Header {
        version: u32,
    }
    let parse = || {
        let Some(bytes) = unless_missing(fs::read(path))? else { return Ok(None) };
        let Header { version } = serde_json::from_slice(&bytes)?;
        ensure!(version == VERSION, "it has format version {version}, and this runtime reads version {VERSION}");
        Ok(Some(serde_json::from_slice(&bytes)?))
    };
    parse().with_context(|| format!("cannot read the record {}", Printable::path(path)))
}
