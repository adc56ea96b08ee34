//! Reads a batch of inodes, records it, and changes it.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ffi::{CStr, CString};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Mutex;

use isons_sys::inode::{self, Stat};
use nix::errno::Errno;
use nix::libc::{S_IFDIR, S_IFMT};

use crate::history::{self, Plan};
use crate::journal::{Journal, Opened};
use crate::ownership::Ownership;
use crate::translation::Translation;
use crate::tree::{Key, Tree};
use crate::walk::{self, Directory, lock};
use crate::{Failure, Report, Request, Result};

struct Shifter<'a> {
    tree: &'a Tree,
    translation: &'a Translation,
    journal: Option<&'a Journal>,
    dry_run: bool,
    /// For each inode with several names, how many of them have not turned up.
    links: Mutex<HashMap<Key, u32>>,
    report: Mutex<Report>,
}

/// An inode that has to change.
struct Change<'a> {
    name: &'a CStr,
    file: OwnedFd,
    key: Key,
    old: Ownership,
    new: Ownership,
    /// Whether an earlier attempt has put it in the journal.
    recorded: bool,
}

pub(crate) fn run(
    tree: &Tree,
    translation: &Translation,
    request: &Request<'_>,
    progress: &(dyn Fn(u64) + Sync),
) -> Result<Report> {
    let (journal, plan) = match Journal::open(tree, request)? {
        Opened::Resumed(journal) => (Some(journal), Plan::Shift),
        Opened::Idle { journal, finished } => match history::plan(tree, translation, request, finished) {
            Ok(plan) if plan != Plan::AlreadyDone => (journal.map(|it| it.begin(request)).transpose()?, plan),
            stop => {
                journal.map_or(Ok(()), Journal::leave)?;
                return stop.map(|_| Report { already_done: true, ..Report::default() });
            }
        },
    };
    let shifter = Shifter {
        tree,
        translation,
        journal: journal.as_ref(),
        dry_run: request.dry_run,
        links: Mutex::default(),
        report: Mutex::default(),
    };
    let visit = |directory: &Directory, entries: &[nix::dir::Entry]| {
        let below = shifter.batch(directory, entries.iter().map(nix::dir::Entry::file_name))?;
        progress(entries.len() as u64);
        Ok(below)
    };
    walk::walk(&tree.top, &visit, &|path, errno| shifter.note(errno, || path))?;
    // The top goes last, so that its new owner cannot reach in while the rest is shifted.
    shifter.batch(&tree.top, [c"."].into_iter())?;
    progress(1);

    let mut report = std::mem::take(&mut *lock(&shifter.report));
    report.linked_outside = lock(&shifter.links).values().filter(|&&missing| missing > 0).count() as u64;
    report.maybe_twice = plan == Plan::ShiftWithWarning && report.shifted > 0;
    report.resumed = journal.as_ref().is_some_and(Journal::is_resumed);
    match journal.filter(|_| !request.dry_run && report.failures.count == 0) {
        Some(journal) if translation.overlaps() => journal.keep_as_finished(tree.owner()?)?,
        Some(journal) => journal.remove()?,
        None => {}
    }
    Ok(report)
}

impl Shifter<'_> {
    /// Shifts these entries of `directory`, and returns the names of those that are directories.
    fn batch<'n>(&self, directory: &Directory, names: impl Iterator<Item = &'n CStr>) -> Result<Vec<CString>> {
        let (mut below, mut changes) = (Vec::new(), Vec::new());
        let (mut inodes, mut shifted) = (0, 0);
        for name in names {
            let path = || directory.path_of(name);
            let opened = directory.open(name).and_then(|file| Ok((inode::stat(&file)?, file)));
            let Ok((stat, file)) = opened.map_err(|errno| self.note(errno, path)) else { continue };
            let key = self.tree.key(&stat);
            if stat.mode & S_IFMT == S_IFDIR {
                below.push(name.to_owned());
            } else if !self.is_first_name(key, &stat) {
                continue;
            }
            inodes += 1;

            let earlier = self.journal.map(|journal| journal.earlier(key)).transpose()?.flatten();
            let (recorded, done) = (earlier.is_some(), earlier.as_ref().is_some_and(|(_, done)| *done));
            let old = earlier.map_or_else(|| Ownership::read(file.as_fd(), &stat), |(old, _)| Ok(old));
            match old.and_then(|old| Ok((self.translate(&old, path)?, old))) {
                Err(errno) => self.note(errno, path),
                Ok((new, old)) if new == old => {}
                Ok(_) if done || self.dry_run => shifted += 1,
                Ok((new, old)) => changes.push(Change { name, file, key, old, new, recorded }),
            }
        }
        if let Some(journal) = self.journal.filter(|_| !changes.is_empty()) {
            shifted += self.commit(journal, directory, &changes)?;
        }
        let mut report = lock(&self.report);
        report.inodes += inodes;
        report.shifted += shifted;
        Ok(below)
    }

    /// Returns how many of the changes were made.
    fn commit(&self, journal: &Journal, directory: &Directory, changes: &[Change<'_>]) -> Result<u64> {
        let unrecorded = changes.iter().filter(|change| !change.recorded);
        let batch = journal.record(unrecorded.map(|change| (change.key, &change.old)))?;
        let mut made = 0;
        for change in changes {
            match change.new.write(change.file.as_fd(), &change.old) {
                Ok(()) => made += 1,
                Err(errno) => self.fail(errno, || directory.path_of(change.name)),
            }
        }
        if made == changes.len() {
            journal.mark_done(batch)?;
        }
        Ok(made as u64)
    }

    fn is_first_name(&self, key: Key, stat: &Stat) -> bool {
        if stat.links <= 1 {
            return true;
        }
        match lock(&self.links).entry(key) {
            Entry::Vacant(first) => *first.insert(stat.links - 1) > 0,
            Entry::Occupied(mut missing) => {
                missing.insert(missing.get().saturating_sub(1));
                false
            }
        }
    }

    fn translate(&self, old: &Ownership, path: impl Fn() -> PathBuf) -> nix::Result<Ownership> {
        old.shifted(|kind, id| {
            self.translation.apply(kind, id).unwrap_or_else(|| {
                lock(&self.report).strays.add_stray(kind, id, &path);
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
