//! A look at the whole tree before anything in it changes.

use std::collections::HashMap;
use std::ffi::CStr;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use isons_idmap::Kind;
use isons_sys::inode::{self, Stat, WorkingDirectory};
use nix::libc::{S_IFDIR, S_IFMT, S_IFREG, S_ISGID, S_ISUID, S_IXGRP};

use crate::journal::Neighbours;
use crate::ownership::Ownership;
use crate::translation::{Standing, Translation};
use crate::tree::{Key, Tree};
use crate::walk::{self, Directory, lock};
use crate::{Error, Result, Sample, Stray};

/// What the tree holds. Each path is one file of its sort.
#[derive(Default)]
pub(crate) struct Survey {
    pub(crate) names: u64,
    /// The inodes that have several names.
    pub(crate) links: HashMap<Key, Links>,
    pub(crate) strays: Sample<Stray>,
    /// Files that would get the host's privileges, if other users can reach the tree.
    pub(crate) privileged: Sample<PathBuf>,
    pub(crate) unshifted: Option<PathBuf>,
    pub(crate) shifted: Option<PathBuf>,
    pub(crate) ambiguous: Option<PathBuf>,
    /// A file of the target's root that would move on.
    pub(crate) of_target_root: Option<PathBuf>,
    /// Directories below the top that have a journal of their own.
    pub(crate) journaled: Vec<(PathBuf, Stat)>,
}

pub(crate) struct Links {
    /// How many of the inode's names have not turned up.
    pub(crate) missing: u32,
    /// One of them, while some are missing and the inode's owner would move.
    path: Option<PathBuf>,
}

/// What to look for.
pub(crate) struct Surveyor<'a> {
    pub(crate) tree: &'a Tree,
    pub(crate) translation: &'a Translation,
    pub(crate) neighbours: &'a Neighbours,
    /// Whether files that would get the host's privileges matter.
    pub(crate) is_exposed: bool,
    /// Whether to read ACLs and capabilities too, which takes twice as long.
    pub(crate) reads_attributes: bool,
}

impl Surveyor<'_> {
    /// The shift itself reports what cannot be read.
    pub(crate) fn run(&self) -> Result<Survey> {
        let survey = Mutex::new(Survey::default());
        let inspect = |directory: &Directory, names: &mut dyn Iterator<Item = &CStr>| {
            let here = self.reads_attributes.then(|| WorkingDirectory::enter(directory)).flatten();
            let found: Vec<_> = names.map(|name| (name, self.read(directory, here.as_ref(), name))).collect();
            let mut survey = lock(&survey);
            survey.names += found.len() as u64;
            let mut below = Vec::new();
            for (name, (stat, ownership)) in found.into_iter().filter_map(|(name, inode)| Some((name, inode?))) {
                self.note(&mut survey, &stat, &ownership, || directory.path_of(name));
                below.extend((stat.mode & S_IFMT == S_IFDIR).then(|| name.to_owned()));
            }
            below
        };
        inspect(&self.tree.top, &mut [c"."].into_iter());
        lock(&survey).journaled.clear();
        let visit = |directory: &Arc<Directory>, entries: &[nix::dir::Entry]| {
            Ok(inspect(directory, &mut entries.iter().map(nix::dir::Entry::file_name)))
        };
        walk::walk(&self.tree.top, &visit, &|_, _| {})?;
        Ok(survey.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    fn read(&self, directory: &Directory, here: Option<&WorkingDirectory>, name: &CStr) -> Option<(Stat, Ownership)> {
        let stat = inode::stat_entry(directory, name).ok().filter(|stat| !stat.is_mount_root || name == c".")?;
        let with_attributes = || Ownership::read(directory.open(name).ok()?.as_fd(), &stat).ok();
        let ownership =
            Ownership::of_entry(here, name, &stat).or_else(|| self.reads_attributes.then(with_attributes)?);
        Some((stat, ownership.unwrap_or_else(|| Ownership::without_attributes(&stat))))
    }

    fn note(&self, survey: &mut Survey, stat: &Stat, ownership: &Ownership, path: impl Fn() -> PathBuf) {
        let translation = self.translation;
        let key = self.tree.key(stat);
        if stat.mode & S_IFMT == S_IFDIR {
            survey.journaled.extend(self.neighbours.has(self.tree, stat).then(|| (path(), *stat)));
        } else if let Some(links) = survey.links.get_mut(&key).filter(|_| stat.links > 1) {
            links.missing = links.missing.saturating_sub(1);
            links.path.take_if(|_| links.missing == 0);
            return;
        } else if stat.links > 1 {
            let moves = translation.moves(Kind::Uid, stat.uid) || translation.moves(Kind::Gid, stat.gid);
            survey.links.insert(key, Links { missing: stat.links - 1, path: moves.then(&path) });
        }

        ownership.for_each_id(|kind, id| {
            let sort = match translation.standing(kind, id) {
                Standing::Staying => return,
                Standing::Stray => return survey.strays.add_stray(kind, id, &path),
                Standing::Unshifted => &mut survey.unshifted,
                Standing::Shifted => &mut survey.shifted,
                Standing::Ambiguous => &mut survey.ambiguous,
            };
            sort.get_or_insert_with(&path);
        });
        if translation.moves_target_root(Kind::Uid, stat.uid) {
            survey.of_target_root.get_or_insert_with(&path);
        }
        if self.is_exposed && stat.mode & S_IFMT == S_IFREG && self.gains_privileges(ownership) {
            survey.privileged.add(&path);
        }
    }

    fn gains_privileges(&self, file: &Ownership) -> bool {
        let has = |bits| file.mode & bits == bits;
        has(S_ISUID) && self.translation.moves_to_host_account(Kind::Uid, file.uid)
            || has(S_ISGID | S_IXGRP) && self.translation.moves_to_host_account(Kind::Gid, file.gid)
            || file
                .capability_root()
                .is_some_and(|root| root != 0 && self.translation.apply(Kind::Uid, root) == Some(0))
    }
}

impl Survey {
    /// Refuses a shift that would give something away or, unless `partial`, leave part of its job undone.
    pub(crate) fn refuse_harm(&mut self, partial: bool) -> Result<()> {
        let mut linked_outside = Sample::default();
        self.links.values_mut().filter_map(|links| links.path.take()).for_each(|path| linked_outside.add(|| path));
        let fits_nowhere = self.unshifted.is_none() && self.shifted.is_none() && self.ambiguous.is_none();
        if self.strays.count > 0 && fits_nowhere {
            Err(Error::WrongSource(std::mem::take(&mut self.strays)))
        } else if self.strays.count > 0 && !partial {
            Err(Error::Strays(std::mem::take(&mut self.strays)))
        } else if linked_outside.count > 0 && !partial {
            Err(Error::LinkedOutside(linked_outside))
        } else if self.privileged.count > 0 {
            Err(Error::Privileged(std::mem::take(&mut self.privileged)))
        } else {
            Ok(())
        }
    }
}
