//! Choosing a container's host ids and maps.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use isons_idmap::{BLOCK, Extent, FOREIGN, Gids, Id, IdKind, IdMap, IdRange, IdSet, Inside, Kind, Maps, Uids};

use crate::config::User;
use crate::facts::{Accounts, Owners};

/// A container has the same numbers for uids and gids, so a use of either kind counts.
pub(crate) type HostIds = IdRange<Uids>;

/// The first id above the pool of the broker and of systemd.
pub(super) const ABOVE_THE_BROKER: u32 = 1_879_048_192;

/// Where ranges come from, in order of preference. No convention claims the first.
const AREAS: [(u32, u32); 3] = [(ABOVE_THE_BROKER, FOREIGN.start), (1 << 31, u32::MAX), (BLOCK, FOREIGN.start)];

/// The ids that exist inside a range.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct InsideIds {
    pub(crate) uid: IdSet<Uids, Inside>,
    pub(crate) gid: IdSet<Gids, Inside>,
}

impl InsideIds {
    pub(crate) fn of(maps: &Maps) -> Self {
        Self {
            uid: maps.uid.extents().iter().map(|extent| extent.inside()).collect(),
            gid: maps.gid.extents().iter().map(|extent| extent.inside()).collect(),
        }
    }

    /// Adds single ids. 4294967295 is none, and is left out.
    pub(crate) fn add(&mut self, ids: &Owners) {
        fn add<K: IdKind>(set: &mut IdSet<K, Inside>, ids: &BTreeSet<u32>) {
            let singles = ids.iter().filter_map(|&id| IdRange::single(Id::new(id)));
            *set = set.stretches().iter().copied().chain(singles).collect();
        }
        add(&mut self.uid, &ids.uids);
        add(&mut self.gid, &ids.gids);
    }

    pub(super) fn add_accounts(&mut self, accounts: &Accounts) {
        self.add(&accounts.ids);
        self.uid = self.uid.stretches().iter().chain(accounts.subuids.stretches()).copied().collect();
        self.gid = self.gid.stretches().iter().chain(accounts.subgids.stretches()).copied().collect();
    }

    /// How many host ids it takes.
    pub(crate) fn count(&self) -> u32 {
        self.uid.total().max(self.gid.total())
    }

    /// Onto the host ids from `start`, in ascending order.
    pub(crate) fn maps(&self, start: u32) -> Result<Maps> {
        fn map<K: IdKind>(inside: &IdSet<K, Inside>, mut outside: u32) -> Result<IdMap<K>> {
            let mut extents = Vec::new();
            for stretch in inside.stretches() {
                extents.push(Extent::new(stretch.start().get(), outside, stretch.count())?);
                outside += stretch.count();
            }
            let map = IdMap::new(extents)?;
            map.kernel_text()?;
            Ok(map)
        }
        Ok(Maps { uid: map(&self.uid, start)?, gid: map(&self.gid, start)? })
    }

    pub(super) fn first_missing(&self, ids: &Owners) -> Option<(Kind, u32)> {
        fn missing<K: IdKind>(set: &IdSet<K, Inside>, ids: &BTreeSet<u32>) -> Option<(Kind, u32)> {
            let has = |id: u32| IdRange::single(Id::new(id)).is_some_and(|id| set.covers(id));
            ids.iter().find(|&&id| !has(id)).map(|&id| (K::KIND, id))
        }
        missing(&self.uid, &ids.uids).or_else(|| missing(&self.gid, &ids.gids))
    }

    /// Refuses a process's ids that are not among these, since a map cannot grow.
    pub(crate) fn require(&self, ids: &Owners) -> Result<()> {
        let Some((kind, id)) = self.first_missing(ids) else { return Ok(()) };
        bail!(
            "the user namespace has no {kind} {id}, and its map was fixed when its first container started; \
             name the id in that container's user, or raise its annotation isons.size"
        )
    }

    /// The lowest and highest of its gids from `low` to `high`.
    pub(super) fn clamp_gids(&self, low: u32, high: u32) -> Option<(u32, u32)> {
        let wanted = IdRange::inclusive(low.into(), high.into()).ok()?;
        let parts: Vec<_> = self.gid.stretches().iter().filter_map(|stretch| stretch.intersection(wanted)).collect();
        Some((parts.first()?.start().get(), parts.last()?.last().get()))
    }
}

/// The ids of a process's user.
pub(crate) fn of_user(user: &User) -> Owners {
    Owners { uids: [user.uid].into(), gids: user.gids().collect() }
}

/// `count` ids that are not `taken`, from a multiple of 65,536.
///
/// The search starts at `next` and goes round. The kernel frees a namespace some time after the last
/// that a scan could see of it, so the ids that were used last are used again last.
pub(crate) fn place(count: u32, taken: &IdSet<Uids>, next: u32) -> Option<HostIds> {
    let within = |from: u32, to: u32| {
        let free = IdSet::from(IdRange::between(from, to)?).without(taken);
        free.stretches().iter().find_map(|stretch| {
            let ids = IdRange::new(stretch.start().get().checked_next_multiple_of(BLOCK)?, count).ok()?;
            stretch.covers(ids).then_some(ids)
        })
    };
    AREAS.into_iter().find_map(|(from, to)| within(next.max(from), to).or_else(|| within(from, to)))
}

/// Whether a search from `next` that has found `ids` went round or on to another area.
pub(crate) fn has_turned(next: u32, ids: HostIds) -> bool {
    let area = |id: u32| AREAS.iter().position(|&(from, to)| (from..to).contains(&id));
    next != 0 && (ids.start().get() < next || area(next - 1) != area(ids.start().get()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn named_ids_follow_the_range() {
        let mut ids = InsideIds { uid: IdRange::constant(0, BLOCK).into(), gid: IdRange::constant(0, BLOCK).into() };
        ids.add(&Owners { uids: [33, 1_000_660_000].into(), gids: [5, 65_536, 70_000, 70_001].into() });
        assert_eq!(ids.count(), 65_539);
        let maps = ids.maps(1_000_000).unwrap();
        assert_eq!(maps.uid.to_string(), "0 1000000 65536\n1000660000 1065536 1\n");
        assert_eq!(maps.gid.to_string(), "0 1000000 65537\n70000 1065537 2\n");
        assert_eq!(InsideIds::of(&maps), ids);
        assert_eq!(ids.clamp_gids(0, 2_147_483_647), Some((0, 70_001)));
        assert_eq!(ids.clamp_gids(65_537, 69_999), None);
    }

    #[test]
    fn a_search_turns_only_at_the_end_of_an_area() {
        let from = |start| HostIds::constant(start, BLOCK);
        let second = ABOVE_THE_BROKER + BLOCK;
        assert!(!has_turned(0, from(ABOVE_THE_BROKER)) && !has_turned(second, from(second + BLOCK)));
        assert!(has_turned(second, from(ABOVE_THE_BROKER)) && has_turned(FOREIGN.start, from(1 << 31)));
        assert!(!has_turned((1 << 31) + BLOCK, from((1 << 31) + BLOCK)));
    }

    #[test]
    fn the_search_goes_round_before_it_leaves_the_first_area() {
        let start = |taken: &IdSet<Uids>, next| place(BLOCK, taken, next).unwrap().start().get();
        let nothing = IdSet::default();
        assert_eq!(start(&nothing, 0), ABOVE_THE_BROKER);
        assert_eq!(start(&nothing, ABOVE_THE_BROKER + 1), ABOVE_THE_BROKER + BLOCK);
        assert_eq!(start(&nothing, FOREIGN.start), ABOVE_THE_BROKER);
        assert_eq!(start(&IdRange::constant(0, FOREIGN.start).into(), 0), 1 << 31);
        assert_eq!(place(BLOCK, &IdRange::constant(BLOCK, u32::MAX - BLOCK).into(), 0), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_range_avoids_what_is_taken_and_is_found_if_there_is_one(
            taken in prop::collection::vec((any::<u32>(), any::<u32>()), 0..5),
            count in prop_oneof![1..200_000u32, 1..2_000_000_000u32],
            next: u32,
        ) {
            let taken: IdSet<Uids> = taken.into_iter().filter_map(|(a, b)| IdRange::between(a.min(b), a.max(b))).collect();
            let foreign = IdRange::constant(FOREIGN.start, BLOCK);
            let is_free = |ids: HostIds| !taken.overlaps(ids) && !ids.overlaps(foreign) && !ids.contains(Id::new(0));
            match place(count, &taken, next) {
                Some(ids) => prop_assert!(is_free(ids) && ids.count() == count && ids.start().get() % BLOCK == 0),
                None => {
                    let starts = (1..32_766).chain(32_768..65_536).map(|block| block * BLOCK);
                    prop_assert!(!starts.filter_map(|start| IdRange::new(start, count).ok()).any(is_free));
                }
            }
        }
    }
}
