//! The mounts below a tree, which a container does not see.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use isons_idmap::Printable;
use isons_sys::mount_table;

use crate::Spec;

/// A warning lists this many.
const NAMED: usize = 10;

/// A warning about the mounts below `source` that no `--bind` puts in their place below `target`.
pub(crate) fn warning(spec: &Spec, source: &Path, target: &Path) -> Option<String> {
    let source = source.canonicalize().ok()?;
    let own = mount_table::Position::of(crate::trees::open_directory(&source).ok()?.as_fd()).ok()?.mount;
    let mounts = mount_table::read().ok()?;
    let mut left_out: Vec<(&Path, PathBuf)> = Vec::new();
    for mount in mounts.iter().filter(|mount| mount.parent == own) {
        let Ok(below) = mount.mount_point.strip_prefix(&source) else { continue };
        let inside = target.join(below);
        if !spec.binds.iter().any(|bind| bind.target == inside) {
            left_out.push((&mount.mount_point, inside));
        }
    }
    let option = |(outside, inside): &(&Path, PathBuf)| {
        format!("\n  help: `--bind {}:{}` shows one", Printable::path(outside), Printable::path(inside))
    };
    let options: String = left_out.iter().take(NAMED).map(option).collect();
    let count = left_out.len();
    (count > 0).then(|| format!("{count} mounts below {} are left out{options}", Printable::path(&source)))
}
