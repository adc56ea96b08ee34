//! Reads inodes and records them, and changes them once the records are on disk.

use std::collections::HashMap;
use std::ffi::{CStr, CString};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use isons_sys::inode::{self, Stat, WorkingDirectory};
use nix::errno::Errno;
use nix::libc::{S_IFDIR, S_IFMT};

use crate::journal::Journal;
use crate::ownership::Ownership;
use crate::survey::Links;
use crate::translation::{Standing, Translation};
use crate::tree::{Key, Tree};
use crate::walk::{self, Directory, lock};
use crate::{Failure, Report, Result};

/// How many bytes of attributes may wait for one flush of the journal.
const MAX_WAITING_BYTES: usize = 8 << 20;

pub(crate) struct Shifter<'a> {
    tree: &'a Tree,
    translation: &'a Translation,
    journal: Option<&'a Journal>,
    overlaps: bool,
    dry_run: bool,
    links: HashMap<Key, Links>,
    /// The inodes with several names that have turned up, each with its old state if it has to change under every name.
    seen: Mutex<HashMap<Key, Option<Box<Ownership>>>>,
    waiting: Mutex<Waiting>,
    /// How many changes share a flush of the journal.
    group: usize,
    report: Mutex<Report>,
}

/// Changes whose records are written, but may not be on disk yet.
#[derive(Default)]
struct Waiting {
    changes: Vec<Change>,
    bytes: usize,
}

/// An inode that has to change.
struct Change {
    directory: Arc<Directory>,
    name: CString,
    file: OwnedFd,
    old: Ownership,
    new: Ownership,
    /// False for a further name of an inode.
    counts: bool,
}

impl<'a> Shifter<'a> {
    /// A dry run may have no journal.
    pub(crate) fn new(
        tree: &'a Tree,
        translation: &'a Translation,
        journal: Option<&'a Journal>,
        links: HashMap<Key, Links>,
        dry_run: bool,
    ) -> Self {
        let group = walk::spare_descriptors(&tree.top);
        let (seen, waiting, report) = Default::default();
        Self {
            tree,
            translation,
            journal,
            overlaps: translation.overlaps(),
            dry_run,
            links,
            seen,
            waiting,
            group,
            report,
        }
    }

    pub(crate) fn run(self, progress: &(dyn Fn(u64) + Sync)) -> Result<Report> {
        let visit = |directory: &Arc<Directory>, entries: &[nix::dir::Entry]| {
            let below = self.batch(directory, entries.iter().map(nix::dir::Entry::file_name))?;
            progress(entries.len() as u64);
            Ok(below)
        };
        walk::walk(&self.tree.top, &visit, &|path, errno| self.note(errno, || path))?;
        // The top goes last, so that its new owner cannot reach in while the rest is shifted.
        self.commit(std::mem::take(&mut *lock(&self.waiting)))?;
        self.batch(&self.tree.top, [c"."].into_iter())?;
        self.commit(std::mem::take(&mut *lock(&self.waiting)))?;
        progress(1);
        Ok(self.report.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    /// Records these entries of `directory`, and returns the names of those that are directories.
    fn batch<'n>(&self, directory: &Arc<Directory>, names: impl Iterator<Item = &'n CStr>) -> Result<Vec<CString>> {
        let mut below = Vec::new();
        let mut changes = Vec::with_capacity(walk::BATCH);
        let mut unrecorded = Vec::with_capacity(walk::BATCH);
        let (mut inodes, mut shifted, mut linked_outside) = (0, 0, 0);
        let here = WorkingDirectory::enter(&**directory);
        for name in names {
            let path = || directory.path_of(name);
            let opened = directory.open(name).and_then(|file| Ok((inode::stat(&file)?, file)));
            let Ok((stat, file)) = opened.map_err(|errno| self.note(errno, path)) else { continue };
            let now = Ownership::of_entry(here.as_ref(), name, &stat)
                .map_or_else(|| Ownership::read(file.as_fd(), &stat), Ok);
            let Ok(now) = now.map_err(|errno| self.note(errno, path)) else { continue };
            let key = self.tree.key(&stat);
            below.extend((stat.mode & S_IFMT == S_IFDIR).then(|| name.to_owned()));
            let lasting_key = self.tree.lasting_key(&stat, &file);
            let recorded = self.recorded(lasting_key, key)?;
            let is_recorded = recorded.is_some();
            let Some((old, counts)) = self.old_state(key, &stat, recorded.unwrap_or_else(|| now.clone())) else {
                continue;
            };
            inodes += u64::from(counts);

            match self.translate(&old, path) {
                Err(errno) => self.note(errno, path),
                Ok(new) if new == old => {}
                Ok(_) if self.has_name_outside(key, &stat) => linked_outside += u64::from(counts),
                Ok(new) if new == now || self.dry_run => shifted += u64::from(counts),
                Ok(new) => {
                    unrecorded.extend((counts && !is_recorded).then_some((lasting_key, changes.len())));
                    changes.push(Change { directory: directory.clone(), name: name.into(), file, old, new, counts });
                }
            }
        }
        if let Some(journal) = self.journal.filter(|_| !changes.is_empty()) {
            journal.record(unrecorded.into_iter().map(|(key, index)| (key, &changes[index].old)))?;
            // Between maps that do not overlap, one atomic change can be repeated without its record.
            let needs_record = |change: &mut Change| self.overlaps || !change.old.is_plain();
            let waiting = changes.extract_if(.., needs_record).collect();
            self.make(changes);
            self.wait(waiting)?;
        }
        let mut report = lock(&self.report);
        report.inodes += inodes;
        report.shifted += shifted;
        report.linked_outside += linked_outside;
        Ok(below)
    }

    /// A journal of version 1 has the files of a subvolume under their key of that boot.
    fn recorded(&self, lasting_key: Key, key: Key) -> Result<Option<Ownership>> {
        let Some(journal) = self.journal else { return Ok(None) };
        match journal.earlier(lasting_key)? {
            None if key != lasting_key => journal.earlier(key),
            found => Ok(found),
        }
    }

    /// What to shift a name's inode from, and whether that is its first name. `None` if another name has seen to it.
    fn old_state(&self, key: Key, stat: &Stat, found: Ownership) -> Option<(Ownership, bool)> {
        if !has_further_names(stat) {
            return Some((found, true));
        }
        let mut seen = lock(&self.seen);
        if let Some(first) = seen.get(&key) {
            return first.as_deref().map(|old| (old.clone(), false));
        }
        seen.insert(key, self.tree.copies_on_change().then(|| Box::new(found.clone())));
        Some((found, true))
    }

    /// Also true of a link that was made after the survey.
    fn has_name_outside(&self, key: Key, stat: &Stat) -> bool {
        has_further_names(stat) && self.links.get(&key).is_none_or(|links| links.missing > 0)
    }

    fn wait(&self, changes: Vec<Change>) -> Result<()> {
        let mut waiting = lock(&self.waiting);
        waiting.bytes += changes.iter().flat_map(|change| &change.old.xattrs).map(Vec::len).sum::<usize>();
        waiting.changes.extend(changes);
        if waiting.changes.len() < self.group && waiting.bytes < MAX_WAITING_BYTES {
            return Ok(());
        }
        let group = std::mem::take(&mut *waiting);
        drop(waiting);
        self.commit(group)
    }

    fn commit(&self, group: Waiting) -> Result<()> {
        let Some(journal) = self.journal.filter(|_| !group.changes.is_empty()) else { return Ok(()) };
        journal.flush().map(|()| self.make(group.changes))
    }

    fn make(&self, changes: Vec<Change>) {
        let mut made = 0;
        for change in changes {
            match change.new.write(change.file.as_fd(), &change.old) {
                Ok(()) => made += u64::from(change.counts),
                Err(errno) => self.fail(errno, || change.directory.path_of(&change.name)),
            }
        }
        lock(&self.report).shifted += made;
    }

    fn translate(&self, old: &Ownership, path: impl Fn() -> PathBuf) -> nix::Result<Ownership> {
        old.shifted(|kind, id| {
            self.translation.apply(kind, id).unwrap_or_else(|| {
                if self.translation.standing(kind, id) == Standing::Stray {
                    lock(&self.report).strays.add_stray(kind, id, &path);
                }
                id
            })
        })
    }

    /// Takes note of a name that could not be opened or read.
    fn note(&self, errno: Errno, path: impl FnOnce() -> PathBuf) {
        match errno {
            // It was deleted, or is no longer a directory.
            Errno::ENOENT | Errno::ENOTDIR => {}
            Errno::EXDEV => lock(&self.report).mounts.add(path),
            _ => self.fail(errno, path),
        }
    }

    fn fail(&self, errno: Errno, path: impl FnOnce() -> PathBuf) {
        lock(&self.report).failures.add(|| Failure { path: path(), errno });
    }
}

fn has_further_names(stat: &Stat) -> bool {
    stat.links > 1 && stat.mode & S_IFMT != S_IFDIR
}
