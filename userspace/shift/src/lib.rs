//! Re-owns a directory tree from one id map to another.
//!
//! Each inode's ownership is written to a journal before it is changed, and its new ownership is a
//! function of that record alone. So a second attempt can repeat any step without harm. Every
//! change goes through a descriptor that was opened without following a symlink or a mount.

#![forbid(unsafe_code)]

mod index;
mod journal;
mod ownership;
mod report;
mod shifter;
mod translation;
mod tree;
mod walk;

use std::path::{Path, PathBuf};

use isons_idmap::{Maps, Printable};

pub use report::{Failure, Report, Sample, Stray};
use translation::Translation;
use tree::Tree;

/// What to shift, and how.
#[derive(Debug)]
pub struct Request<'a> {
    pub directory: &'a Path,
    pub from: &'a Maps,
    pub to: &'a Maps,
    /// How the user named the maps. An unfinished shift is described by it.
    pub label: &'a str,
    /// Where journals are kept. It must be outside the tree, and only root may write to it.
    pub journals: &'a Path,
    pub dry_run: bool,
    /// Whether to repeat a finished shift between overlapping maps.
    pub again: bool,
}

/// Why a shift did not start, or stopped. Faults of single files are in the [`Report`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{} is a symlink\n  help: name the directory that it leads to", Printable::path(.0))]
    Symlink(PathBuf),

    #[error(
        "{} holds the running system, or the journal of the shift\n  help: name the container's own tree",
        Printable::path(.0)
    )]
    HoldsSystem(PathBuf),

    #[error("another `isons shift` is at work on this tree\n  help: wait for it to end")]
    Busy,

    #[error(
        "a shift of this tree with `{}` is unfinished\n  \
         help: finish it first; to leave the tree half shifted instead, delete {}",
        Printable::new(label),
        Printable::path(journal)
    )]
    Unfinished { label: String, journal: PathBuf },

    #[error(
        "{} is damaged, or is a journal of another version of isons\n  \
         help: finish the shift with the version that began it",
        Printable::path(.0)
    )]
    BadJournal(PathBuf),

    #[error(
        "cannot use the journal {}: {reason}\n  help: as root and with that put right, run the same command again",
        Printable::path(journal)
    )]
    Journal { journal: PathBuf, reason: std::io::Error },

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
