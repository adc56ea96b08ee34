//! Looking up, listing and releasing named ranges.

use std::slice;

use isons_idmap::raw::RawIdmap;
use isons_idmap::{Gids, IdKind, IdRange, Kind, Maps, Uids};
use serde::Serialize;

use crate::allocate::reuse_warning;
use crate::conflicts::namesakes;
use crate::pool::Pools;
use crate::pool_state::PoolState;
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
    fn of(state: &PoolState<K>) -> Self {
        let free = &state.free;
        Self {
            stretches: state.pool.ids().stretches().to_vec(),
            total: state.pool.ids().total(),
            free: free.total(),
            longest_free: free.longest(),
        }
    }
}

impl Host {
    /// The maps of a stored range with its raw lines, or of `default`, unless some of its ids have become another's.
    pub fn range_maps(&self, name: &str) -> Result<Warned<Maps>> {
        let name: Name = name.parse()?;
        let range = self.find_range(&name)?.ok_or_else(|| no_such_range(&name))?;
        let warnings = [self.require_usable(&range)?, range.host_root_warnings()].concat();
        Ok(Warned { value: range.maps()?, warnings })
    }

    pub(crate) fn find_range(&self, name: &Name) -> Result<Option<NamedRange>> {
        if name.is_default() {
            return self.default_range().map(Some);
        }
        Ok(self.stored()?.into_iter().find(|range| range.name == *name))
    }

    /// Refuses a range with ids that have become another's, and returns the warnings about any other.
    pub(crate) fn require_usable(&self, range: &NamedRange) -> Result<Vec<String>> {
        if let Some(refusal) = self.conflicts(slice::from_ref(range))?.pop() {
            return Err(refusal);
        }
        let mut same_name = self.stored()?;
        same_name.retain(|other| other.name == range.name);
        let mut warnings: Vec<_> = namesakes(&same_name).iter().map(ToString::to_string).collect();
        if range.name.is_default() {
            warnings.extend(reuse_warning(&self.released_holders()?, range.uid));
            warnings.extend(reuse_warning(&self.released_holders()?, range.gid));
        }
        Ok(warnings)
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
        let of_store = namesakes(&ranges);
        ranges.sort_by_key(|range| range.uid);
        let (pool, mut warnings) = match self.pool_states() {
            Ok(states) => {
                let uid = &states.uid;
                let gid = &states.gid;
                ranges.insert(0, default_of(uid.pool.default_range(), gid.pool.default_range()));
                let warnings =
                    [states.warnings.clone(), outside_the_pool(uid, &ranges), outside_the_pool(gid, &ranges)];
                (Some(PoolUse { owner: states.owner, uid: Usage::of(uid), gid: Usage::of(gid) }), warnings.concat())
            }
            Err(cause) => (None, vec![cause.to_string()]),
        };
        // The ranges are listed even on a host whose other files cannot be read.
        let conflicts = self.conflicts(&ranges).unwrap_or_else(|cause| vec![cause]);
        warnings.extend(of_store.iter().chain(&conflicts).map(ToString::to_string));
        warnings.extend(ranges.iter().flat_map(NamedRange::host_root_warnings));
        warnings.dedup();
        Ok(Warned { value: Listing { pool, ranges }, warnings })
    }

    /// Gives a range back to the pool, and returns what it was.
    pub fn release(&self, name: &Name) -> Result<Warned<NamedRange>> {
        if name.is_default() {
            return Err(Error::new("the range `default` is part of the pool, and cannot be released"));
        }
        let lock = self.lock_store()?;
        let mut ranges = self.stored()?;
        let index = ranges.iter().position(|range| range.name == *name);
        let range = ranges.remove(index.ok_or_else(|| no_such_range(name))?);
        let live = Live::scan(self)?;
        lock.note_released(&range)?;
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

fn outside_the_pool<K: IdKind>(state: &PoolState<K>, ranges: &[NamedRange]) -> Vec<String> {
    let outside = ranges.iter().filter(|range| !state.pool.ids().covers(range.base()));
    outside.map(|range| format!("range {} has {}s outside the pool", range.name, K::KIND)).collect()
}
