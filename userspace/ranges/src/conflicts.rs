//! Whose a range's ids have become since it was allocated, or since `default` moved with the pool.

use std::collections::HashSet;

use isons_idmap::subid::SubidFile;
use isons_idmap::{Gids, IdKind, IdRange, IdSet, Uids};

use crate::store::STORE;
use crate::survey::Survey;
use crate::{Error, Holder, Host, Name, NamedRange, Party, Result};

const REALLOCATE: &str = "`isons range alloc` a new range, `isons shift` the files to it, and release this one";

impl Host {
    /// The refusal for each of `ranges` that has ids of an account, of an ordinary user's entry or of another range.
    pub(crate) fn conflicts(&self, ranges: &[NamedRange]) -> Result<Vec<Error>> {
        let survey = Survey::new(self)?;
        let uids = self.other_holders::<Uids>(&survey, ranges)?;
        let gids = self.other_holders::<Gids>(&survey, ranges)?;
        let refusals = ranges.iter().zip(uids.into_iter().zip(gids));
        Ok(refusals.filter_map(|(range, (uid, gid))| self.refusal(range, uid).or(self.refusal(range, gid))).collect())
    }

    /// For each range, the first other holder with the ids that they share.
    fn other_holders<K: IdKind>(&self, survey: &Survey, ranges: &[NamedRange]) -> Result<Vec<Option<Holder<K>>>> {
        let file: SubidFile<K> = self.subid_file()?;
        let managers = self.managers()?;
        let all: IdSet<K> = ranges.iter().map(NamedRange::base).collect();
        let entries = file.entries().filter(|entry| entry.range().is_some_and(|ids| all.overlaps(ids)));
        let entries = entries.filter(|entry| !managers.iter().any(|manager| manager.is(entry.owner)));
        let entries = entries.filter_map(|entry| Holder::entry(self, &entry));

        let mut others = vec![None; ranges.len()];
        for holder in survey.holders().filter(|holder| all.overlaps(holder.ids)).chain(entries) {
            for (range, other) in ranges.iter().zip(&mut others).filter(|(_, other)| other.is_none()) {
                let Some(ids) = holder.ids.intersection(range.base()) else { continue };
                if !is_part_of(&holder, range) {
                    *other = Some(Holder { party: holder.party.clone(), ids });
                }
            }
        }
        Ok(others)
    }

    fn refusal<K: IdKind>(&self, range: &NamedRange, other: Option<Holder<K>>) -> Option<Error> {
        let Holder { party, ids } = other?;
        let error = Error::new(format_args!("range {} shares {} with {party}", range.name, ids.labelled()));
        Some(match range.name.is_default() {
            true => error.help(format_args!(
                "`default` is the pool's first ids, so start the pool in {} at ids that are free, or use a named range",
                self.subid_shown(K::KIND)
            )),
            false => error.help(REALLOCATE),
        })
    }
}

fn is_part_of<K: IdKind>(holder: &Holder<K>, range: &NamedRange) -> bool {
    let base: IdRange<K> = range.base();
    matches!(&holder.party, Party::Range { name, raw } if *name == range.name && (*raw || holder.ids == base))
}

/// An error for each stored range that an earlier one's name hides, as in a store that was merged by hand.
pub(crate) fn namesakes(ranges: &[NamedRange]) -> Vec<Error> {
    let mut seen = HashSet::from([Name::of_default().to_string()]);
    let hidden = ranges.iter().filter(|range| !seen.insert(range.name.to_string()));
    let error = |NamedRange { name, uid, .. }: &NamedRange| {
        Error::new(format_args!("another range is named {name} too, so the one with {} cannot be used", uid.labelled()))
            .help(format_args!("rename it in /{STORE}"))
    };
    hidden.map(error).collect()
}
