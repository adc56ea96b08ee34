//! Which directories belong to the running system, under whatever name a bind mount gives them.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use isons_sys::mount_table::{self, Entry, Position};

use crate::{Error, Request, Result};

/// All that lies in these is the system's.
const WHOLLY: [&str; 11] =
    ["/bin", "/boot", "/dev", "/etc", "/lib", "/lib64", "/proc", "/sbin", "/sys", "/usr", "/var/lib/dpkg"];
/// These are the system's, but a container's tree may lie in one.
const THEMSELVES: [&str; 11] =
    ["/home", "/opt", "/root", "/run", "/tmp", "/var", "/var/cache", "/var/lib", "/var/log", "/var/spool", "/var/tmp"];

/// A file system, and a directory within it.
struct Place {
    device: u64,
    path: PathBuf,
}

impl Place {
    fn of(path: &Path, mounts: &[Entry]) -> Option<Self> {
        let path = path.canonicalize().ok()?;
        let id = File::open(&path).ok().and_then(|directory| Position::of(directory).ok()).map(|it| it.mount);
        match mounts.iter().find(|mount| Some(mount.id) == id) {
            Some(mount) => {
                Some(Self { device: mount.device, path: mount.root.join(path.strip_prefix(&mount.mount_point).ok()?) })
            }
            // In a chroot, the table lacks the mount that the root lies on.
            None => Some(Self { device: path.metadata().ok()?.dev(), path }),
        }
    }

    fn holds(&self, other: &Self) -> bool {
        self.device == other.device && other.path.starts_with(&self.path)
    }
}

/// Whoever gets the tree must not get the host, or the journal.
pub(crate) fn refuse_its_directories(request: &Request<'_>) -> Result<()> {
    let mounts = mount_table::read()?;
    let place = |path: &Path| Place::of(path, &mounts);
    let Some(tree) = place(request.directory) else { return Ok(()) };
    let journals = request.journals.ancestors().find_map(place);
    if journals.into_iter().chain(place("/".as_ref())).any(|held| tree.holds(&held)) {
        return Err(Error::HoldsSystem(request.directory.into()));
    }
    let overlaps = |name: &&str| {
        place(name.as_ref()).is_some_and(|own| tree.holds(&own) || WHOLLY.contains(name) && own.holds(&tree))
    };
    match WHOLLY.into_iter().chain(THEMSELVES).find(overlaps) {
        Some(directory) if !request.allow_system => Err(Error::OfSystem { top: request.directory.into(), directory }),
        _ => Ok(()),
    }
}
