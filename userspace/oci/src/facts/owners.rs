//! The owners of an image's files, and of volumes.
//!
//! While a container runs, the engine sees its files through the container's own overlay. An owner that the container
//! lacked would be lost there, for `export` and `cp` too.

use std::collections::BTreeSet;
use std::fs;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, FileType, Mode, OFlags, RawDir, ResolveFlags, Stat};
use serde::{Deserialize, Serialize};

use crate::config::Device;
use crate::files::{open_path, read_limited};
use crate::overlay::EngineOverlay;
use crate::store::Lock;

/// A cache with a file for each lower layer, since those never change. The name has the format's version.
const CACHE: &str = "/run/isons-oci/owners.1";
/// A smaller layer is quickly searched again, and Docker makes one for each container.
const MIN_CACHED_FILES: usize = 32;
/// Beyond this the cache starts afresh, since nothing says when a layer is deleted.
const MAX_CACHED_LAYERS: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Owners {
    pub(crate) uids: BTreeSet<u32>,
    pub(crate) gids: BTreeSet<u32>,
}

impl Owners {
    fn add(&mut self, file: &Stat) {
        self.uids.insert(file.st_uid);
        self.gids.insert(file.st_gid);
    }
}

/// What cannot be read is left out. The view then refuses to name that file's owner.
pub(super) fn of_overlay(overlay: &EngineOverlay) -> Owners {
    let open = |layer: &PathBuf| open_path(overlay.base.join(layer)).ok();
    let lower = overlay.layers.lower.iter().filter_map(open).map(|layer| cached(&layer));
    let upper = overlay.layers.upper.iter().filter_map(open).map(|layer| search(&layer).0);
    let mut all = Owners::default();
    for mut layer in lower.chain(upper) {
        all.uids.append(&mut layer.uids);
        all.gids.append(&mut layer.gids);
    }
    all
}

/// For a root that is no overlay. Nothing says whether it has changed, so it is searched at each start.
pub(super) fn of_tree(tree: &OwnedFd) -> Owners {
    search(tree).0
}

/// Those of the top of each of `volumes`, and of each of `devices`.
pub(super) fn of_volumes<'a>(volumes: impl Iterator<Item = &'a OwnedFd>, devices: &[Device]) -> Owners {
    let uids = devices.iter().filter_map(|device| device.uid).collect();
    let gids = devices.iter().filter_map(|device| device.gid).collect();
    let mut owners = Owners { uids, gids };
    volumes.filter_map(|volume| rustix::fs::fstat(volume).ok()).for_each(|top| owners.add(&top));
    owners
}

fn cached(layer: &OwnedFd) -> Owners {
    let Ok(top) = rustix::fs::fstat(layer) else { return Owners::default() };
    let path = Path::new(CACHE).join(format!("{}.{}.{}.{}", top.st_dev, top.st_ino, top.st_ctime, top.st_ctime_nsec));
    if let Some(owners) = read_limited(&path).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok()) {
        return owners;
    }
    let (owners, files) = search(layer);
    if files >= MIN_CACHED_FILES {
        // Without the entry, the next start only searches again.
        let _ = Lock::take().and_then(|lock| {
            if fs::read_dir(CACHE).is_ok_and(|entries| entries.count() >= MAX_CACHED_LAYERS) {
                fs::remove_dir_all(CACHE)?;
            }
            crate::files::make_directory(CACHE, 0o700)?;
            lock.replace(&path, &owners)
        });
    }
    owners
}

/// Also counts the files. It enters no other mount, and holds one directory open at a time, however deep the layer is.
fn search(layer: &OwnedFd) -> (Owners, usize) {
    let mut owners = Owners::default();
    let mut files = 0;
    rustix::fs::fstat(layer).iter().for_each(|top| owners.add(top));
    let mut buffer = [MaybeUninit::uninit(); 16 << 10];
    let flags = OFlags::DIRECTORY | OFlags::NOATIME | OFlags::CLOEXEC;
    let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let mut pending = vec![PathBuf::from(".")];
    while let Some(path) = pending.pop() {
        let Ok(directory) = rustix::fs::openat2(layer, &path, flags, Mode::empty(), resolve) else { continue };
        let mut entries = RawDir::new(&directory, &mut buffer);
        while let Some(Ok(entry)) = entries.next() {
            let name = entry.file_name();
            if ![c".", c".."].contains(&name)
                && let Ok(file) = rustix::fs::statat(&directory, name, AtFlags::SYMLINK_NOFOLLOW)
            {
                owners.add(&file);
                files += 1;
                if FileType::from_raw_mode(file.st_mode) == FileType::Directory {
                    pending.push(path.join(std::ffi::OsStr::from_bytes(name.to_bytes())));
                }
            }
        }
    }
    (owners, files)
}
