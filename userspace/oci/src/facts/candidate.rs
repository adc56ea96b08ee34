//! The facts about a container that is not being started, as far as they can be had without its engine's set-up.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::sys::statfs::{self, FsType};
use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};

use super::{Accounts, Facts, Found, Owners, Paths, Sharing, Source, Spot, Whose, owners};
use crate::config::Spec;
use crate::files::open_path;

const KERNEL_VIEWS: [FsType; 7] = [
    statfs::PROC_SUPER_MAGIC,
    statfs::SYSFS_MAGIC,
    statfs::CGROUP2_SUPER_MAGIC,
    statfs::DEBUGFS_MAGIC,
    statfs::TRACEFS_MAGIC,
    statfs::BPF_FS_MAGIC,
    statfs::SECURITYFS_MAGIC,
];
/// A socket's directory has few files, and a directory of data is not to be listed whole.
const MAX_LISTED: usize = 1000;

/// The owners in each directory that has been searched, since containers share layers.
#[derive(Default)]
pub(crate) struct Searched(HashMap<PathBuf, Owners>);

/// `layers` have its files, the topmost first.
pub(crate) fn gather(spec: &Spec, layers: &[PathBuf], is_isolated: bool, searched: &mut Searched) -> Result<Facts> {
    let spot = |path: &PathBuf| Spot { path: path.clone(), found: Found::Directory };
    let mounts = spec.mounts.iter().map(|mount| (spot(&mount.destination), Source::Directory)).collect();
    let mut facts = Facts {
        sharing: sharing(spec),
        why_not_isolated: (!is_isolated).then_some("this kernel has no isolated namespace for an engine's container"),
        paths: Paths { mounts, cwd: spot(&"/".into()), ..Paths::default() },
        ..Facts::default()
    };
    if is_isolated {
        return Ok(facts);
    }
    let opened: Vec<_> = layers.iter().filter_map(|path| Some((path, open_path(path).ok()?))).collect();
    for (path, layer) in &opened {
        let found = searched.0.entry(path.to_path_buf()).or_insert_with(|| owners::of_tree(layer));
        facts.owners.uids.extend(&found.uids);
        facts.owners.gids.extend(&found.gids);
    }
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    let open = |layer, path: &str| openat2(layer, path, flags, Mode::empty(), ResolveFlags::IN_ROOT).ok();
    facts.accounts = Accounts::read(|path| opened.iter().find_map(|(_, layer)| open(layer, path)))?;
    Ok(facts)
}

/// Whatever it joins is taken to be a container's of the runtime too, but for a network that an engine has made.
fn sharing(spec: &Spec) -> Sharing {
    let inode = |path: &Path| fs::metadata(path).map(|it| it.ino()).ok();
    let whose = |kind, file| match spec.namespace(kind).map(|namespace| namespace.path()) {
        None => Whose::Host,
        Some(Some(path)) if inode(path) == inode(format!("/proc/self/ns/{file}").as_ref()) => Whose::Host,
        Some(Some(_)) if kind == "network" => Whose::Lent,
        Some(_) => Whose::Own,
    };
    Sharing {
        pid: whose("pid", "pid"),
        network: whose("network", "net"),
        ipc: whose("ipc", "ipc"),
        ..Sharing::default()
    }
}

pub(crate) fn is_or_has_a_socket(source: &Path) -> bool {
    let mut entries = fs::read_dir(source).into_iter().flatten().flatten().take(MAX_LISTED);
    fs::metadata(source).is_ok_and(|it| it.file_type().is_socket())
        || entries.any(|entry| entry.file_type().is_ok_and(|kind| kind.is_socket()))
}

pub(crate) fn is_or_has_a_kernel_view(source: &Path) -> bool {
    source == Path::new("/") || statfs::statfs(source).is_ok_and(|it| KERNEL_VIEWS.contains(&it.filesystem_type()))
}
