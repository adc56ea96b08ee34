//! Whether a tree, or a part of it, has been shifted before. Between overlapping maps, its ids would move again.

use std::path::PathBuf;

use isons_idmap::Kind;

use crate::journal::Neighbours;
use crate::survey::Survey;
use crate::translation::Translation;
use crate::tree::Tree;
use crate::{Error, Result};

/// What the journals say of shifts between the same maps that have finished.
pub(crate) struct History {
    /// The top's owner at the end of its own.
    of_top: Option<(u32, u32)>,
    /// A directory above the top that is as its own left it.
    outer: Option<PathBuf>,
    /// Such a directory within the tree.
    inner: Option<PathBuf>,
}

impl History {
    /// Fails if a shift of a directory above the top or within the tree is unfinished.
    pub(crate) fn read(
        tree: &Tree,
        neighbours: &Neighbours,
        survey: &Survey,
        of_top: Option<(u32, u32)>,
    ) -> Result<Self> {
        let outer = neighbours.first_finished(tree, &tree.ancestors()?)?;
        let inner = neighbours.first_finished(tree, &survey.journaled)?;
        Ok(Self { of_top, outer, inner })
    }

    /// Whether this very shift has finished. Fails if some ids might move a second time.
    pub(crate) fn is_done(&self, tree: &Tree, translation: &Translation, survey: &Survey) -> Result<bool> {
        let owner @ (uid, gid) = tree.owner()?;
        if self.of_top == Some(owner) {
            return survey.unshifted.clone().map_or(Ok(true), |file| Err(Error::Refilled(file)));
        }
        // The group speaks only for a shift that leaves the top's user alone.
        let (kind, id) = if translation.moves(Kind::Uid, uid) { (Kind::Uid, uid) } else { (Kind::Gid, gid) };
        if translation.moves_target_root(kind, id) {
            return Err(Error::OwnedByTarget { path: tree.top.path(), kind, id });
        }
        let Some(ambiguous) = survey.ambiguous.clone() else { return Ok(false) };
        let recorded = self.of_top.map(|_| tree.top.path()).or(self.outer.clone()).or(self.inner.clone());
        if let Some(directory) = recorded {
            Err(Error::ShiftedBefore { directory, ambiguous })
        } else if let Some((path, id)) = survey.of_target_root.clone().zip(translation.target_root(Kind::Uid)) {
            Err(Error::OwnedByTarget { path, kind: Kind::Uid, id })
        } else if let Some(shifted) = survey.shifted.clone() {
            Err(Error::PartlyShifted { shifted, ambiguous })
        } else if survey.unshifted.is_none() && translation.source_root() != Some(uid) {
            Err(Error::NothingUnshifted(tree.top.path()))
        } else {
            Ok(false)
        }
    }
}
