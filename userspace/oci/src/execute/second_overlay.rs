//! The container's own overlay, over idmapped copies of the engine's layers, for kernels that cannot idmap an overlay.

use std::collections::BTreeMap;
use std::fs;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use isons_sys::fs_ids::with_fs_ids;
use isons_sys::inode::link_to;
use isons_sys::mount_table::Position;
use nix::mount::MsFlags;

use super::mount_namespace::in_directory;
use super::space::Space;
use super::takeover::forget_volatility;
use super::trees::{Trees, set_flags};
use crate::files::{STAGE, STAGED_ROOT, make_directory, open_path};
use crate::overlay::EngineOverlay;
use crate::plan::Flags;

/// Mounts it as the staged root.
pub(super) fn mount(overlay: &EngineOverlay, space: &Space) -> Result<()> {
    let (uid, gid) = space.root().context("this kernel cannot idmap an overlay to an isolated namespace")?;
    let opened = open_idmapped(overlay, space)?;
    if let Some(work) = opened.last().filter(|_| overlay.layers.work.is_some()) {
        forget_volatility(link_to(work).as_ref())?;
    }
    // The options must fit in a page, so each directory goes by the number of a descriptor.
    let options = overlay.layers.renamed(opened.iter().map(|it| it.as_raw_fd().to_string().into())).text();
    let mount =
        || nix::mount::mount(Some("overlay"), STAGED_ROOT, Some("overlay"), MsFlags::empty(), Some(options.as_str()));
    // The overlay works on its layers with its mounter's credentials. Those need the host's capabilities
    // for `trusted.` attributes, and ids that the layers' map has.
    let mounted = in_directory("/proc/self/fd".as_ref(), || with_fs_ids(uid, gid, mount))??;
    mounted.context("cannot mount its layers for the container; the kernel's log says why")?;
    set_flags(&open_path(STAGED_ROOT)?, &Flags::of(overlay.flags.iter().map(String::as_str)))
}

/// Opens each directory through an idmapped mount. Those of one mount share a copy of it, which the
/// upper and the work directory must, and which keeps the cost of a layer low.
fn open_idmapped(overlay: &EngineOverlay, space: &Space) -> Result<Vec<OwnedFd>> {
    let mut directories: Vec<(u64, PathBuf)> = Vec::new();
    for path in overlay.layers.directories() {
        let directory = open_path(overlay.base.join(path))?;
        // The bar covers the work directory, which lies on the upper layer's mount. A copy of that has no bar.
        let mount = match directories.last() {
            Some((upper, _)) if overlay.layers.work.as_ref() == Some(path) => *upper,
            _ => Position::of(&directory)?.mount,
        };
        directories.push((mount, fs::read_link(link_to(&directory))?));
    }
    let mut tops = BTreeMap::<u64, &Path>::new();
    for (mount, directory) in &directories {
        let top = tops.entry(*mount).or_insert(directory);
        *top = top.ancestors().find(|above| directory.starts_with(above)).unwrap_or(Path::new("/"));
    }
    let copies = Path::new(STAGE).join("layers");
    make_directory(&copies, 0o700)?;
    for (mount, top) in &tops {
        let copy = copies.join(mount.to_string());
        fs::create_dir(&copy)?;
        Trees::new(space, false).idmapped(top)?.attach(open_path(copy)?)?;
    }
    let open = |(mount, directory): &(u64, PathBuf)| {
        open_path(copies.join(mount.to_string()).join(directory.strip_prefix(tops[mount])?))
    };
    directories.iter().map(open).collect()
}
