//! Idmapped copies of the host's mounts.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use isons_idmap::Printable;
use isons_sys::mount::Mount;
use isons_sys::mount_table::{self, Entry};
use nix::errno::Errno;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

use super::stage::open_path;
use crate::report::OTHER_RUNTIME;
use crate::space::Space;

/// These store no owners and have no idmapped mounts. The container gets what any other user would.
const KERNEL_VIEWS: [&str; 8] = ["proc", "sysfs", "cgroup", "cgroup2", "devtmpfs", "devpts", "mqueue", "nsfs"];

/// Attaches an idmapped copy of `source` at `target`. False if the kernel refuses a mount in it.
pub(super) fn attach_whole(source: &Path, target: &Path, recursive: bool, space: &Space) -> Result<bool> {
    let source = open_path(source)?;
    let copy = if recursive { Mount::bind_recursive(source) } else { Mount::bind(source) }?;
    match copy.idmap(&space.namespace) {
        Err(error) if matches!(error.errno(), Errno::EINVAL | Errno::EPERM) => Ok(false),
        mapped => Ok(mapped.and(Ok(open_path(target)?)).and_then(|target| copy.attach(target)).map(|()| true)?),
    }
}

/// Attaches one mount, idmapped if it stores owners, or says why it cannot be.
pub(super) fn attach_one(source: &Path, target: &Path, space: &Space) -> Result<()> {
    let copy = Mount::bind(open_path(source)?)?;
    if let Err(error) = copy.idmap(&space.namespace) {
        let (entry, kind) = (entry_of(source)?, source.metadata()?.file_type());
        let (shown, fs_type) = (Printable::path(source), Printable::path(&entry.fs_type));
        match error.errno() {
            _ if kind.is_char_device() || KERNEL_VIEWS.iter().any(|view| entry.fs_type == *view) => {}
            Errno::EINVAL => {
                bail!(
                    "{shown} is on {fs_type}, which has no idmapped mounts on this kernel; move it, or {OTHER_RUNTIME}"
                )
            }
            Errno::EPERM => bail!("{shown} is on a mount that is idmapped already; {OTHER_RUNTIME}"),
            _ => return Err(error.into()),
        }
    }
    Ok(copy.attach(open_path(target)?)?)
}

/// Attaches each mount that can be seen below `source` at its place below `target`.
pub(super) fn attach_submounts(source: &Path, target: &Path, space: &Space) -> Result<()> {
    let source = source.canonicalize()?;
    let mut table = mount_table::read()?;
    table.retain(|entry| entry.mount_point != source && !entry.mount_point.starts_with(crate::record::DIRECTORY));
    table.sort_by(|a, b| a.mount_point.cmp(&b.mount_point));
    for Entry { id, mount_point, .. } in &table {
        if let Ok(below) = mount_point.strip_prefix(&source)
            && mount_id(mount_point).is_ok_and(|seen| seen == *id)
        {
            attach_one(mount_point, &target.join(below), space)?;
        }
    }
    Ok(())
}

pub(super) fn mount_id(path: &Path) -> Result<u64> {
    let found = statx(CWD, path, AtFlags::NO_AUTOMOUNT, StatxFlags::MNT_ID);
    Ok(found.with_context(|| format!("cannot find {}", Printable::path(path)))?.stx_mnt_id)
}

/// The mount that `path` lies on.
pub(super) fn entry_of(path: &Path) -> Result<Entry> {
    let id = mount_id(path)?;
    let entry = mount_table::read()?.into_iter().find(|entry| entry.id == id);
    entry.with_context(|| format!("{} is on no mount that the runtime can see", Printable::path(path)))
}
