//! Idmapped copies of the host's mounts.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use isons_idmap::Printable;
use isons_sys::mount::{Mount, Restrict};
use isons_sys::mount_table::{self, Entry, Position};
use isons_sys::remount;
use nix::errno::Errno;
use rustix::fs::OFlags;

use super::space::Space;
use crate::files::{DIRECTORY, open_below, open_path};
use crate::plan::Flags;
use crate::report::OTHER_RUNTIME;

/// These store no owners and have no idmapped mounts. The container gets what any other user would.
const KERNEL_VIEWS: [&str; 8] = ["proc", "sysfs", "cgroup", "cgroup2", "devtmpfs", "devpts", "mqueue", "nsfs"];

#[derive(Clone, Copy)]
pub(super) struct Trees<'a> {
    pub(super) space: &'a Space,
    /// Whether each copy that is idmapped gets `nodev`.
    pub(super) shuts_devices: bool,
}

impl Trees<'_> {
    /// Attaches a copy of `source` on `target`, and returns the copy's root.
    pub(super) fn attach(self, source: &Path, target: &OwnedFd, recursive: bool, is_scratch: bool) -> Result<Mount> {
        let opened = open_path(source)?;
        let whole = if recursive { Mount::bind_recursive(opened) } else { Mount::bind(opened) }?;
        match self.idmap(&whole) {
            Err(error) if matches!(error.errno(), Errno::EINVAL | Errno::EPERM) => {}
            mapped => return Ok(mapped.and_then(|()| whole.attach(target)).map(|()| whole)?),
        }
        let top = self.copy_one(source, is_scratch)?;
        top.attach(target)?;
        if recursive {
            self.attach_submounts(source, &top)?;
        }
        Ok(top)
    }

    fn idmap(self, copy: &Mount) -> isons_sys::Result<()> {
        copy.idmap(&self.space.namespace)?;
        if self.shuts_devices { copy.restrict(Restrict { no_dev: true, ..Restrict::default() }) } else { Ok(()) }
    }

    /// A copy of one mount, idmapped if it stores owners, or why there can be none.
    pub(super) fn copy_one(self, source: &Path, is_scratch: bool) -> Result<Mount> {
        let opened = open_path(source)?;
        let copy = Mount::bind(&opened)?;
        let Err(error) = self.idmap(&copy) else { return Ok(copy) };
        let entry = mount_table::entry_of(&opened)?;
        let shown = Printable::path(source);
        match (error.errno(), self.space.root()) {
            _ if source.metadata()?.file_type().is_char_device() => {}
            _ if KERNEL_VIEWS.iter().any(|view| entry.fs_type == *view) => {}
            // Before Linux 6.3. The file goes with the container, and nobody else reads its owner.
            (Errno::EINVAL, Some((uid, gid))) if is_scratch && entry.fs_type == "tmpfs" => {
                nix::unistd::chown(source, Some(uid), Some(gid))?;
            }
            (Errno::EINVAL, _) => bail!(
                "{shown} is on {}, which has no idmapped mounts on this kernel; move it, or {OTHER_RUNTIME}",
                Printable::path(&entry.fs_type)
            ),
            (Errno::EPERM, _) => bail!("{shown} is on a mount that is idmapped already; {OTHER_RUNTIME}"),
            _ => return Err(error.into()),
        }
        Ok(copy)
    }

    /// Attaches each mount that can be seen below `source` at its place below `top`.
    fn attach_submounts(self, source: &Path, top: &Mount) -> Result<()> {
        let source = source.canonicalize()?;
        let mut table = mount_table::read()?;
        table.retain(|entry| entry.mount_point != source && !entry.mount_point.starts_with(DIRECTORY));
        table.sort_by(|a, b| a.mount_point.cmp(&b.mount_point));
        for Entry { id, mount_point, .. } in &table {
            if let Ok(below) = mount_point.strip_prefix(&source)
                && open_path(mount_point).is_ok_and(|it| Position::of(it).is_ok_and(|seen| seen.mount == *id))
            {
                let target = open_below(top, below, OFlags::PATH);
                let target = target.with_context(|| format!("cannot find {}", Printable::path(mount_point)))?;
                self.copy_one(mount_point, false)?.attach(target)?;
            }
        }
        Ok(())
    }
}

pub(super) fn set_flags(mount: impl AsFd, flags: &Flags) -> Result<()> {
    Ok(flags.sets().try_for_each(|(set, recursive)| remount::set_flags(&mount, set.flags, set.atime, recursive))?)
}
