//! Re-owns a directory tree from one id map to another.
//!
//! Each inode's ownership is written to a journal before it is changed, and its new ownership is a
//! function of that record alone. So a second attempt can repeat any step without harm. Every
//! change goes through a descriptor that was opened without following a symlink or a mount.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod history;
mod index;
mod journal;
mod ownership;
mod report;
mod shifter;
mod translation;
mod tree;
mod walk;

use std::path::{Path, PathBuf};

use isons_idmap::{Kind, Maps, Printable};

pub use report::{Failure, Report, Sample, Stray};
use translation::Translation;
use tree::Tree;

/// What to shift, and how.
#[derive(Debug)]
pub struct Request<'a> {
    /// The top of the tree.
    pub directory: &'a Path,
    /// The maps that the tree is owned by now.
    pub from: &'a Maps,
    /// The maps that it is to be owned by.
    pub to: &'a Maps,
    /// How the user named the maps. An unfinished shift is described by it.
    pub label: &'a str,
    /// Where journals are kept. It must be outside the tree, and only root may write to it.
    pub journals: &'a Path,
    /// Whether only to report, and change nothing.
    pub dry_run: bool,
    /// Whether to move every id, even in a tree that looks as if it has been shifted already.
    pub again: bool,
}

/// Why a shift did not start, or stopped. Faults of single files are in the [`Report`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The top is a symlink.
    #[error("{} is a symlink\n  help: name the directory that it leads to", Printable::path(.0))]
    Symlink(PathBuf),

    /// The journals are in the tree, as they are in `/`.
    #[error(
        "{} holds the running system, or the journal of the shift\n  help: name the container's own tree",
        Printable::path(.0)
    )]
    HoldsSystem(PathBuf),

    /// Another process holds the tree's journal.
    #[error("another `isons shift` is at work on this tree\n  help: wait for it to end")]
    Busy,

    /// A shift between other maps was interrupted.
    #[error(
        "a shift of this tree with `{}` is unfinished\n  \
         help: finish it first; to leave the tree half shifted instead, delete {}",
        Printable::new(label),
        Printable::path(journal)
    )]
    Unfinished {
        /// How its maps were named.
        label: String,
        /// Its journal.
        journal: PathBuf,
    },

    /// The top already belongs to the target's root, and the shift would move it on.
    #[error(
        "{} already belongs to {kind} {id}, the root of `--to`, so it seems to have been shifted before\n  \
         help: if it has not, `--again` shifts it",
        Printable::path(top)
    )]
    OwnedByTarget {
        /// The tree.
        top: PathBuf,
        /// Whether its user or its group shows this.
        kind: Kind,
        /// The target's root.
        id: u32,
    },

    /// The same shift has finished on this tree, whose top has since got another owner.
    #[error(
        "{} has been shifted between these maps before, and no file in it is plainly unshifted\n  \
         help: if all of it is new, `--again` shifts it",
        Printable::path(.0)
    )]
    ShiftedBefore(PathBuf),

    /// The same shift has finished on this tree, and this file has since come into it unshifted.
    #[error(
        "this tree has been shifted before, but {} is not shifted\n  \
         help: shift the new files by themselves, in a directory of their own\n  \
         help: `--again` moves every id, also those of the top and of other files that are shifted already",
        Printable::path(.0)
    )]
    Refilled(PathBuf),

    /// This file is no journal that this version reads.
    #[error(
        "{} is damaged, or is a journal of another version of isons\n  \
         help: finish the shift with the version that began it",
        Printable::path(.0)
    )]
    BadJournal(PathBuf),

    /// The journal cannot be read or written.
    #[error(
        "cannot use the journal {}: {reason}\n  help: as root and with that put right, run the same command again",
        Printable::path(journal)
    )]
    Journal {
        /// Its path.
        journal: PathBuf,
        /// The failure.
        #[source]
        reason: std::io::Error,
    },

    /// A call on the top of the tree failed.
    #[error(transparent)]
    System(#[from] isons_sys::Error),
}

type Result<T> = std::result::Result<T, Error>;

/// Shifts the tree, or finishes an interrupted shift of it. `progress` is told how many more names
/// have been dealt with, from several threads, which have working directories of their own.
pub fn shift(request: &Request<'_>, progress: &(dyn Fn(u64) + Sync)) -> Result<Report> {
    let tree = Tree::open(request.directory)?;
    tree.refuse_if_holding(request.journals)?;
    let translation = Translation::new(request.from, request.to);
    shifter::run(&tree, &translation, request, progress)
}

/// Roughly how many names [`shift`] will deal with.
pub fn count(directory: &Path) -> Result<u64> {
    Tree::open(directory)?.count()
}
