//! What a shift did and what it left. Its size does not depend on the tree's.

use std::fmt::{self, Display};
use std::path::PathBuf;

use isons_idmap::{Kind, Printable};
use nix::errno::Errno;

/// How many cases of each sort a report keeps.
const KEPT: usize = 20;

/// The outcome of a shift that ran to its end.
#[derive(Debug, Default)]
pub struct Report {
    /// Inodes looked at.
    pub inodes: u64,
    /// Inodes changed, by this attempt or an interrupted one. In a dry run, those that would be.
    pub shifted: u64,
    /// Whether this continued an interrupted shift.
    pub resumed: bool,
    /// Whether nothing was done, because the same shift between overlapping maps has finished.
    pub already_done: bool,
    /// Whether `again` has overruled a sign that some of the tree was shifted before.
    pub maybe_twice: bool,
    /// Ids that were left. The count is of places where one stands, and each id is kept once.
    pub strays: Sample<Stray>,
    /// Mount points, which were left with all below them.
    pub mounts: Sample<PathBuf>,
    /// Inodes that were left, because they have further names outside the tree.
    pub linked_outside: u64,
    /// Unless there are none, the shift is unfinished.
    pub failures: Sample<Failure>,
}

/// A count, and the first few cases.
#[derive(Debug)]
pub struct Sample<T> {
    /// How many cases there are.
    pub count: u64,
    /// Up to 20 of them.
    pub first: Vec<T>,
}

/// An id that is outside the source map, or has no place in the target.
#[derive(Debug)]
pub struct Stray {
    /// Whether it is a uid or a gid.
    pub kind: Kind,
    /// Its number.
    pub id: u32,
    /// One file that has it.
    pub path: PathBuf,
}

/// A file that could not be read or changed.
#[derive(Debug)]
pub struct Failure {
    /// Its path, starting with that of the top.
    pub path: PathBuf,
    /// The kernel's reason.
    pub errno: Errno,
}

impl<T> Default for Sample<T> {
    fn default() -> Self {
        Self { count: 0, first: Vec::new() }
    }
}

impl<T> Sample<T> {
    pub(crate) fn add(&mut self, case: impl FnOnce() -> T) {
        self.count += 1;
        if self.first.len() < KEPT {
            self.first.push(case());
        }
    }
}

impl Sample<Stray> {
    pub(crate) fn add_stray(&mut self, kind: Kind, id: u32, path: impl FnOnce() -> PathBuf) {
        if self.first.iter().any(|stray| (stray.kind, stray.id) == (kind, id)) {
            self.count += 1;
        } else {
            self.add(|| Stray { kind, id, path: path() });
        }
    }
}

/// Starts a new line for each case that was kept.
impl Display for Sample<PathBuf> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.first.iter().try_for_each(|path| write!(f, "\n  {}", Printable::path(path)))
    }
}

impl Display for Sample<Stray> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.first.iter().try_for_each(|it| write!(f, "\n  {} {}, as on {}", it.kind, it.id, Printable::path(&it.path)))
    }
}

impl Display for Sample<Failure> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.first.iter().try_for_each(|it| write!(f, "\n  {}: {}", Printable::path(&it.path), it.errno.desc()))
    }
}
