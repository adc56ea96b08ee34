//! Looking up, listing and releasing named ranges.

use std::collections::HashSet;

use isons_idmap::raw::RawIdmap;
use isons_idmap::{Gids, IdKind, IdRange, IdSet, Kind, Maps, Uids, overlap};
use serde::Serialize;

use crate::pool::Pools;
use crate::room::Room;
use crate::store::STORE;
use crate::survey::Live;
use crate::{Error, Host, Name, NamedRange, Party, Result, Warned};

/// What `range list` shows.
#[derive(Debug, Serialize)]
pub struct Listing {
    /// `None` if the host has no usable pool. A warning then says why.
    pub pool: Option<PoolUse>,
    /// `default` first, then the others in the order of their uids.
    pub ranges: Vec<NamedRange>,
}

/// The pool, and how full it is.
#[derive(Debug, Serialize)]
pub struct PoolUse {
    /// Whose subid entries the pool is; `None` for the built-in one.
    pub owner: Option<&'static str>,
    /// Its uids.
    pub uid: Usage<Uids>,
    /// Its gids.
    pub gid: Usage<Gids>,
}

/// How full one kind's pool is.
#[derive(Debug, Serialize)]
#[serde(bound = "K: IdKind")]
pub struct Usage<K> {
    /// All of the pool's ids.
    pub stretches: Vec<IdRange<K>>,
    /// How many they are.
    pub total: u32,
    /// How many a new range could take.
    pub free: u32,
    /// The size of the largest range that would fit.
    pub longest_free: u32,
}

impl<K: IdKind> Usage<K> {
    fn of(room: &Room<K>) -> Self {
        let free = &room.free;
        Self {
            stretches: room.pool.ids().stretches().to_vec(),
            total: room.pool.ids().total(),
            free: free.total(),
            longest_free: free.longest(),
        }
    }
}

impl Host {
    /// The maps of a stored range with its raw lines, or of `default`.
    pub fn range_maps(&self, name: &str) -> Result<Maps> {
        Ok(self.range_maps_with_warnings(name)?.value)
    }

    /// The same, and what makes the range risky to use.
    pub fn range_maps_with_warnings(&self, name: &str) -> Result<Warned<Maps>> {
        let name: Name = name.parse()?;
        let Warned { value: range, warnings } = self.find_range(&name)?.ok_or_else(|| no_such_range(&name))?;
        Ok(Warned { value: range.maps()?, warnings: [warnings, range.host_root_warnings()].concat() })
    }

    /// A range, and its clashes with others in the store.
    pub(crate) fn find_range(&self, name: &Name) -> Result<Option<Warned<NamedRange>>> {
        if name.is_default() {
            return Ok(Some(Warned { value: self.default_range()?, warnings: Vec::new() }));
        }
        let stored = self.stored()?;
        let Some(range) = stored.iter().find(|range| range.name == *name) else { return Ok(None) };
        let touches =
            |other: &&NamedRange| other.name == *name || other.uid.overlaps(range.uid) || other.gid.overlaps(range.gid);
        Ok(Some(Warned { value: range.clone(), warnings: clashes(&stored.iter().filter(touches).collect::<Vec<_>>()) }))
    }

    pub(crate) fn default_range(&self) -> Result<NamedRange> {
        let Pools { uid, gid, .. } = self.pools(&self.subid_files()?)?;
        let range = default_of(uid.default_range(), gid.default_range());
        for (kind, start) in [(Kind::Uid, range.uid.start().get()), (Kind::Gid, range.gid.start().get())] {
            if start == 0 {
                return Err(Error::new(format_args!(
                    "range default starts at {kind} 0, so its root would be the host's"
                ))
                .help(format_args!("start the pool in {} above every account", self.subid_shown(kind))));
            }
        }
        Ok(range)
    }

    /// Every range and the pool, with a warning for each range that has become unsafe.
    pub fn list_ranges(&self) -> Result<Warned<Listing>> {
        let mut ranges = self.stored()?;
        let of_store = clashes(&ranges.iter().collect::<Vec<_>>());
        ranges.sort_by_key(|range| range.uid);
        let (pool, mut warnings) = match self.rooms() {
            Ok(rooms) => {
                let (uid, gid) = (&rooms.uid, &rooms.gid);
                ranges.insert(0, default_of(uid.pool.default_range(), gid.pool.default_range()));
                let warnings = [rooms.warnings.clone(), drifted(uid, &ranges), drifted(gid, &ranges)];
                let (owner, uid, gid) = (rooms.owner, Usage::of(uid), Usage::of(gid));
                (Some(PoolUse { owner, uid, gid }), warnings.concat())
            }
            Err(cause) => (None, vec![cause.to_string()]),
        };
        warnings.extend(of_store.into_iter().chain(ranges.iter().flat_map(NamedRange::host_root_warnings)));
        Ok(Warned { value: Listing { pool, ranges }, warnings })
    }

    /// Forgets a range, and returns what it was.
    pub fn release(&self, name: &Name) -> Result<Warned<NamedRange>> {
        if name.is_default() {
            return Err(Error::new("the range `default` is part of the pool, and cannot be released"));
        }
        let lock = self.lock_store()?;
        let mut ranges = self.stored()?;
        let index = ranges.iter().position(|range| range.name == *name);
        let range = ranges.remove(index.ok_or_else(|| no_such_range(name))?);
        let live = Live::scan(self)?;
        lock.save(ranges)?;
        let user = user_of(&live, range.uid).or_else(|| user_of(&live, range.gid));
        let warning = user.map(|user| {
            format!(
                "range {name} is still in use by {user}\n  \
                 its ids are not handed out again while a namespace maps them"
            )
        });
        Ok(Warned { value: range, warnings: Vec::from_iter(warning) })
    }
}

fn default_of(uid: IdRange<Uids>, gid: IdRange<Gids>) -> NamedRange {
    NamedRange { name: Name::of_default(), uid, gid, raw: RawIdmap::default() }
}

pub(crate) fn no_such_range(name: &Name) -> Error {
    Error::new(format_args!("there is no range named {name}"))
        .help(format_args!("`isons range list` shows the ranges, and `isons range alloc {name}` makes this one"))
}

fn user_of<K: IdKind>(live: &Live, ids: IdRange<K>) -> Option<Party> {
    let user = live.holders().find(|holder| holder.ids.overlaps(ids))?;
    Some(user.party)
}

/// Warnings for stored ranges that have the same name or the same ids, as in a store that was merged by hand.
pub(crate) fn clashes(ranges: &[&NamedRange]) -> Vec<String> {
    const HELP: &str = "\n  help: `isons range release` one, allocate it anew, and re-own its files with `isons shift`";
    fn of_kind<K: IdKind>(ranges: &[&NamedRange]) -> impl Iterator<Item = String> {
        let mut held: Vec<_> =
            (0..).zip(ranges).map(|(index, range)| (range.base::<K>(), index, &range.name)).collect();
        held.sort_unstable_by_key(|&(ids, index, _): &(_, usize, _)| (ids, index));
        let pairs = overlap::between_parties(held);
        pairs.map(|(one, other, ids)| format!("ranges {one} and {other} share {}{HELP}", ids.labelled()))
    }
    let mut seen = HashSet::from([Name::of_default().to_string()]);
    let repeated = ranges.iter().filter(|range| !seen.insert(range.name.to_string()));
    let repeated = repeated.map(|NamedRange { name, uid, .. }| {
        format!(
            "another range is named {name} too, so the one with {} cannot be used\n  help: rename it in /{STORE}",
            uid.labelled()
        )
    });
    repeated.chain(of_kind::<Uids>(ranges)).chain(of_kind::<Gids>(ranges)).collect()
}

/// Warnings for ranges that the host has since given to someone else, or taken out of the pool.
fn drifted<K: IdKind>(room: &Room<K>, ranges: &[NamedRange]) -> Vec<String> {
    let (mut sound, outside): (Vec<_>, Vec<_>) = ranges.iter().partition(|range| room.pool.ids().covers(range.base()));
    let mut warnings: Vec<_> =
        outside.iter().map(|range| format!("range {} has {}s outside the pool", range.name, K::KIND)).collect();
    let ids: IdSet<K> = sound.iter().map(|range| range.base()).collect();
    let rivals = room.holders(&ids).filter(|holder| match &holder.party {
        // It moves when the pool does.
        Party::Range { name, .. } => name.is_default(),
        party => matches!(party, Party::Account { .. } | Party::Entry { .. }),
    });
    let mut unwarned = ids.clone();
    for rival in rivals {
        if !unwarned.overlaps(rival.ids) {
            continue;
        }
        sound.retain(|range| {
            let is_itself = matches!(&rival.party, Party::Range { name, .. } if *name == range.name);
            let shared = rival.ids.intersection(range.base()).filter(|_| !is_itself);
            warnings.extend(
                shared.map(|ids| format!("range {} shares {} with {}", range.name, ids.labelled(), rival.party)),
            );
            shared.is_none()
        });
        unwarned = sound.iter().map(|range| range.base()).collect();
    }
    warnings
}
