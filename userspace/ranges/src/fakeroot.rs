//! A user's fakeroot maps.

use std::collections::BTreeSet;

use isons_idmap::accounts::User;
use isons_idmap::fakeroot::{self, Refusal};
use isons_idmap::subid::{Owner, SubidFile};
use isons_idmap::{BLOCK, Extent, Gids, Id, IdKind, IdMap, IdRange, Maps, Uids};

use crate::{Directory, Error, Host, Result, SubidSource, Warned};

impl Host {
    /// Both maps: 0 is the user's own id, and their subordinate ids follow from 1.
    pub fn fakeroot(&self, user: &User) -> Result<Warned<Maps>> {
        match (self.fakeroot_map::<Uids>(user, user.uid), self.fakeroot_map::<Gids>(user, user.gid)) {
            (Ok(uid), Ok(gid)) => Ok(Warned {
                warnings: [uid.warnings, gid.warnings].concat(),
                value: Maps { uid: uid.value, gid: gid.value },
            }),
            (Err(uid), Err(gid)) => Err(if gid.no_entry { uid } else { gid }),
            // An entry in only one file is a fault to report, not a user without entries.
            (Err(mut error), Ok(_)) | (Ok(_), Err(mut error)) => {
                error.no_entry = false;
                Err(error)
            }
        }
    }

    /// One of the maps, with `own` as its 0.
    pub fn fakeroot_map<K: IdKind>(&self, user: &User, own: Id<K>) -> Result<Warned<IdMap<K>>> {
        let owner = self.passwd()?.owner_of(user);
        let source = self.subid_source();
        let (file, directory) = match &source {
            SubidSource::Directory(directory) => (directory.entries(user)?, Some(directory)),
            _ => (self.subid_file::<K>()?, None),
        };
        let ignored_source = source.warning().filter(|_| directory.is_none());
        match fakeroot::map(&file, &owner, own) {
            Ok(mut value) => {
                if let Some(directory) = directory {
                    value = split_for_directory(&value, &file, user, &owner, directory)?;
                }
                let is_foreign = value.extents().iter().any(|extent| extent.outside().overlaps(IdRange::FOREIGN));
                let foreign =
                    format!("{owner}'s {}s reach into the foreign range, which owns container trees", K::KIND);
                let warnings = [self.unseen_by_shadow(&file, &owner), ignored_source, is_foreign.then_some(foreign)];
                Ok(Warned { value, warnings: warnings.into_iter().flatten().collect() })
            }
            Err(refusal) => {
                let holds_own = IdRange::single(own).is_some_and(|own| file.granted_to(&owner).covers(own));
                let own =
                    format!("the entries hold {owner}'s own {} {own}, which is 0 inside and does not count", K::KIND);
                let own = Some(own).filter(|_| holds_own && matches!(refusal, Refusal::TooFew { .. }));
                let error = match directory {
                    Some(directory) => explain_directory::<K>(refusal, &owner, directory),
                    None => self.explain::<K>(refusal, &owner),
                };
                Err([own, self.unreadable_line(&file), ignored_source].iter().flatten().fold(error, Error::detail))
            }
        }
    }

    fn explain<K: IdKind>(&self, refusal: Refusal, owner: &Owner) -> Error {
        let (kind, file) = (K::KIND, self.subid_shown(K::KIND));
        match refusal {
            Refusal::NoEntry => {
                let mut error = Error::new(format_args!("{owner} has no entry in {file}"));
                error.no_entry = true;
                error.help(format_args!("root can add one with `isons subid add {owner}`"))
            }
            Refusal::Disabled { line } => Error::new(format_args!("{file}:{line}: {owner}'s entry is disabled"))
                .help(format_args!("root can enable it with `isons subid enable {owner}`")),
            Refusal::TooFew { line, total } => Error::new(format_args!(
                "{file}:{line}: {owner} has {total} usable {kind}s, and fakeroot needs {BLOCK}"
            ))
            .help(format_args!("root can add a block with `isons subid add {owner}`")),
            Refusal::Map(cause) => Error::new(format_args!("{owner}'s entries in {file} are too scattered: {cause}"))
                .help("replace them with fewer, longer entries")
                .caused_by(cause),
        }
    }
}

/// Some sources grant an extent only if it lies within one of their ranges, though the ranges touch.
fn split_for_directory<K: IdKind>(
    map: &IdMap<K>,
    entries: &SubidFile<K>,
    user: &User,
    owner: &Owner,
    directory: &Directory,
) -> Result<IdMap<K>> {
    let ends: BTreeSet<_> = entries.entries().filter_map(|entry| entry.range()).map(IdRange::end).collect();
    let mut parts = Vec::new();
    for &extent in map.extents() {
        let (inside, first) = (extent.inside().start().get(), extent.outside().start().get());
        let mut cuts = Vec::from_iter(ends.range(first + 1..extent.outside().end()).copied());
        if !cuts.is_empty() && directory.grants(user, extent.outside())? {
            cuts.clear();
        }
        let bounds = [&[first], &cuts[..], &[extent.outside().end()]].concat();
        parts.extend(
            bounds.windows(2).flat_map(|part| Extent::new(inside + (part[0] - first), part[0], part[1] - part[0])),
        );
    }
    let split = IdMap::new(parts).and_then(|map| map.kernel_text().map(|_| map));
    split.map_err(|cause| explain_directory::<K>(Refusal::Map(cause), owner, directory))
}

fn explain_directory<K: IdKind>(refusal: Refusal, owner: &Owner, directory: &Directory) -> Error {
    let kind = K::KIND;
    let mut error = Error::new(match &refusal {
        Refusal::TooFew { total, .. } => {
            format!("{directory} gives {owner} {total} usable {kind}s, and fakeroot needs {BLOCK}")
        }
        Refusal::Map(cause) => format!("{owner}'s {kind}s in {directory} are too scattered: {cause}"),
        Refusal::NoEntry | Refusal::Disabled { .. } => format!("{directory} has no {kind}s for {owner}"),
    });
    error.no_entry = refusal == Refusal::NoEntry;
    error.help(format_args!("give {owner} a range of {BLOCK} in that directory: newuidmap does not read the files"))
}
