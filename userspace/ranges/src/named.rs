//! Looking up, listing and releasing named ranges.

use isons_idmap::raw::RawIdmap;
use isons_idmap::{Gids, IdKind, IdRange, IdSet, Kind, Maps, Uids};
use serde::Serialize;

use crate::allocate::Room;
use crate::pool::Pools;
use crate::survey::Live;
use crate::{Error, Holder, Host, Name, NamedRange, Party, Result, Warned};

#[derive(Debug, Serialize)]
pub struct Listing {
    /// `None` if the host has no usable pool. A warning then says why.
    pub pool: Option<PoolUse>,
    /// `default` first, then the others in the order of their uids.
    pub ranges: Vec<NamedRange>,
}

#[derive(Debug, Serialize)]
pub struct PoolUse {
    /// Whose subid entries the pool is; `None` for the built-in one.
    pub owner: Option<&'static str>,
    pub uid: Usage<Uids>,
    pub gid: Usage<Gids>,
}

/// How full one kind's pool is.
#[derive(Debug, Serialize)]
#[serde(bound = "K: IdKind")]
pub struct Usage<K> {
    pub stretches: Vec<IdRange<K>>,
    pub total: u32,
    pub free: u32,
    pub longest_free: u32,
}

impl<K: IdKind> Usage<K> {
    fn of(room: &Room<K>) -> Self {
        let free = room.free();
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
        let name: Name = name.parse()?;
        if name.is_default() {
            return self.default_range()?.maps();
        }
        let stored = self.stored()?.into_iter().find(|range| range.name == name);
        stored.ok_or_else(|| no_such_range(&name))?.maps()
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

    pub fn list_ranges(&self) -> Result<Warned<Listing>> {
        let mut ranges = self.stored()?;
        ranges.sort_by_key(|range| range.uid);
        let (pool, warnings) = match self.rooms() {
            Ok(rooms) => {
                let (uid, gid) = (&rooms.uid, &rooms.gid);
                ranges.insert(0, default_of(uid.pool.default_range(), gid.pool.default_range()));
                let warnings = [rooms.warnings.clone(), drifted(uid, &ranges), drifted(gid, &ranges)];
                let (owner, uid, gid) = (rooms.owner, Usage::of(uid), Usage::of(gid));
                (Some(PoolUse { owner, uid, gid }), warnings.concat())
            }
            Err(cause) => (None, vec![cause.to_string()]),
        };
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

fn no_such_range(name: &Name) -> Error {
    Error::new(format_args!("there is no range named {name}"))
        .help(format_args!("`isons range list` shows the ranges, and `isons range alloc {name}` makes this one"))
}

fn user_of<K: IdKind>(live: &Live, ids: IdRange<K>) -> Option<Party> {
    let user = live.holders().find(|holder| holder.ids.overlaps(ids))?;
    Some(user.party)
}

/// Warnings for ranges that the host has since given to someone else, or taken out of the pool.
fn drifted<K: IdKind>(room: &Room<K>, ranges: &[NamedRange]) -> Vec<String> {
    let is_rival = |holder: &&Holder<K>| match &holder.party {
        Party::Account { .. } | Party::Entry { .. } => true,
        // It moves when the pool does.
        Party::Range { name, .. } => name.is_default(),
        Party::Namespace { .. } => false,
    };
    let rivals: Vec<_> = room.holders.iter().filter(is_rival).collect();
    let contested: IdSet<K> = rivals.iter().map(|rival| rival.ids).collect();
    let warning = |range: &NamedRange| {
        let (name, ids) = (&range.name, range.base::<K>());
        if !room.pool.ids().covers(ids) {
            return Some(format!("range {name} has {}s outside the pool", K::KIND));
        }
        let others = &rivals[usize::from(name.is_default())..];
        let mut others = others.iter().take_while(|_| contested.overlaps(ids));
        others.find_map(|rival| {
            let shared = rival.ids.intersection(ids)?.labelled();
            Some(format!("range {name} shares {shared} with {}", rival.party))
        })
    };
    ranges.iter().filter_map(warning).collect()
}
