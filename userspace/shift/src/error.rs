//! Why a shift did not start, or stopped.

use std::path::PathBuf;

use isons_idmap::{Kind, Printable};

use crate::{Sample, Stray};

pub(crate) type Result<T> = std::result::Result<T, Error>;

const ASIDE: &str = "move what is shifted already out of the tree, shift the rest, and move it back";

/// Why a shift did not start, or stopped. Faults of single files are in the [`Report`].
#[derive(Debug, thiserror::Error)]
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

    /// The tree is, holds or lies in a directory of the running system.
    #[error(
        "{} would take {directory} of the running system, or part of it, along\n  \
         help: name the container's own tree; if this is one, add `--allow-system`",
        Printable::path(top)
    )]
    OfSystem {
        /// The tree.
        top: PathBuf,
        /// The system's directory.
        directory: &'static str,
    },

    /// No id in the tree belongs to either map.
    #[error(
        "no file would be shifted, since every id in the tree is outside `--from` or has no place in `--to`{0}\n  \
         help: give the map that the tree is owned by now as `--from`"
    )]
    WrongSource(Sample<Stray>),

    /// Some ids would be left.
    #[error(
        "in {count} places, an id is outside `--from` or has no place in `--to`{0}\n  \
         help: check the maps; to shift the rest and leave these ids, add `--partial`",
        count = .0.count
    )]
    Strays(Sample<Stray>),

    /// Files that would change have names outside the tree.
    #[error(
        "{count} files have hard links outside the tree, where their new owner would show too{0}\n  \
         help: replace them with copies; to shift the rest and leave them, add `--partial`",
        count = .0.count
    )]
    LinkedOutside(Sample<PathBuf>),

    /// Files would run with the rights of the host's accounts, where other users can reach them.
    #[error(
        "{count} files would give any user who runs them the rights of root or of another account of the host{0}\n  \
         help: put the tree below a directory of root's with mode 0700; if you trust these files, add `--allow-setuid`",
        count = .0.count
    )]
    Privileged(Sample<PathBuf>),

    /// Another process holds the tree's journal.
    #[error("another `isons shift` is at work on this tree\n  help: wait for it to end")]
    Busy,

    /// Another shift was interrupted.
    #[error(
        "a shift of {} with `{}` is unfinished\n  \
         help: finish it first; to leave the tree half shifted instead, delete {}",
        Printable::path(directory),
        Printable::new(label),
        Printable::path(journal)
    )]
    Unfinished {
        /// The tree, or a directory above or within it.
        directory: PathBuf,
        /// How its maps were named.
        label: String,
        /// Its journal.
        journal: PathBuf,
    },

    /// A file already belongs to the target's root, and the shift would move it on.
    #[error(
        "{} already belongs to {kind} {id}, the root of `--to`, so it seems to have been shifted before\n  \
         help: {ASIDE}; if nothing is, `--again` moves every id",
        Printable::path(path)
    )]
    OwnedByTarget {
        /// The top, or a file in the tree.
        path: PathBuf,
        /// Whether its user or its group shows this.
        kind: Kind,
        /// The target's root.
        id: u32,
    },

    /// The same shift has finished on the tree, or on a directory above or within it.
    #[error(
        "{} has been shifted between these maps before, so {} may move twice\n  \
         help: {ASIDE}; if all of the tree is new, `--again` moves every id",
        Printable::path(directory),
        Printable::path(ambiguous)
    )]
    ShiftedBefore {
        /// What was shifted.
        directory: PathBuf,
        /// A file with an id that is in both maps.
        ambiguous: PathBuf,
    },

    /// A file has an id that only a shift can have given it.
    #[error(
        "{} is shifted already, so {} may move twice\n  help: {ASIDE}; `--again` moves every id",
        Printable::path(shifted),
        Printable::path(ambiguous)
    )]
    PartlyShifted {
        /// That file.
        shifted: PathBuf,
        /// A file with an id that is in both maps.
        ambiguous: PathBuf,
    },

    /// Every id that would move is in both maps.
    #[error(
        "the maps overlap, and no file in {} is plainly unshifted, so all of it may move twice\n  \
         help: if its owners are still those of `--from`, `--again` shifts it",
        Printable::path(.0)
    )]
    NothingUnshifted(PathBuf),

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
