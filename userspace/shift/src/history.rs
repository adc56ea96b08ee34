//! Whether a tree has been shifted before. Between overlapping maps, a second shift would move its ids again.

use std::ffi::CStr;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::OnceLock;

use isons_idmap::{Id, Kind};
use isons_sys::inode;
use nix::libc::{S_IFDIR, S_IFMT};

use crate::ownership::Ownership;
use crate::translation::Translation;
use crate::tree::Tree;
use crate::walk::{self, Directory};
use crate::{Error, Request, Result};

/// What to do with a tree on which no shift is unfinished.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Plan {
    Shift,
    /// Nothing shows that the tree was shifted, and nothing shows that all of it was not.
    ShiftWithWarning,
    AlreadyDone,
}

/// `finished` is the top's owner at the end of an earlier shift between the same maps, if the journal has one.
pub(crate) fn plan(
    tree: &Tree,
    translation: &Translation,
    request: &Request<'_>,
    finished: Option<(u32, u32)>,
) -> Result<Plan> {
    if request.again {
        return Ok(Plan::Shift);
    }
    let owner @ (uid, gid) = tree.owner()?;
    if finished == Some(owner) {
        return find_unshifted(tree, translation)?.map_or(Ok(Plan::AlreadyDone), |file| Err(Error::Refilled(file)));
    }
    // The group speaks only for a shift that leaves the top's user alone.
    let (kind, id, root) = match translation.moves(Kind::Uid, uid) {
        true => (Kind::Uid, uid, request.to.uid.to_outside(Id::new(0)).map(Id::get)),
        false => (Kind::Gid, gid, request.to.gid.to_outside(Id::new(0)).map(Id::get)),
    };
    if root == Some(id) && translation.moves(kind, id) {
        return Err(Error::OwnedByTarget { top: tree.top.path(), kind, id });
    }
    if !translation.overlaps() {
        return Ok(Plan::Shift);
    }
    match (find_unshifted(tree, translation)?, finished) {
        (Some(_), None) => Ok(Plan::Shift),
        (None, Some(_)) => Err(Error::ShiftedBefore(tree.top.path())),
        (None, None) | (Some(_), Some(_)) => Ok(Plan::ShiftWithWarning),
    }
}

/// A file with an id that the shift would move and that no finished shift could have left. The search ends there.
fn find_unshifted(tree: &Tree, translation: &Translation) -> Result<Option<PathBuf>> {
    let found = OnceLock::new();
    // Returns whether `name` is a directory. The shift itself reports what cannot be read.
    let inspect = |directory: &Directory, name: &CStr| {
        let file = directory.open(name).ok()?;
        let stat = inode::stat(&file).ok()?;
        let note = |kind, id| {
            if translation.is_plainly_unshifted(kind, id) {
                found.get_or_init(|| directory.path_of(name));
            }
            id
        };
        let _ = Ownership::read(file.as_fd(), &stat).and_then(|ownership| ownership.shifted(note));
        Some(stat.mode & S_IFMT == S_IFDIR)
    };
    let visit = |directory: &Directory, entries: &[nix::dir::Entry]| {
        let names = entries.iter().map(nix::dir::Entry::file_name).take_while(|_| found.get().is_none());
        Ok(names.filter(|name| inspect(directory, name) == Some(true)).map(CStr::to_owned).collect())
    };
    inspect(&tree.top, c".");
    if found.get().is_none() {
        walk::walk(&tree.top, &visit, &|_, _| {})?;
    }
    Ok(found.into_inner())
}
