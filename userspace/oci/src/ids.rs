//! Choosing a container's host ids and maps. No I/O.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use isons_idmap::{BLOCK, Extent, FOREIGN, IdKind, IdMap, IdRange, IdSet, Maps, Uids};

use crate::request::Named;

/// A container has the same numbers for uids and gids, so a use of either kind counts.
pub(crate) type HostIds = IdRange<Uids>;

/// The first id above the pool of the broker and of systemd.
const ABOVE_THE_BROKER: u32 = 1_879_048_192;

/// Where ranges come from, in order of preference. No convention claims the first.
const AREAS: [(u32, u32); 3] = [(ABOVE_THE_BROKER, FOREIGN.start), (1 << 31, u32::MAX), (BLOCK, FOREIGN.start)];

/// How many host ids it takes to map `size` ids from 0, and the named ones.
pub(crate) fn needed(size: u32, named: &Named) -> u32 {
    let beyond = |ids: &BTreeSet<u32>| ids.range(size..).count() as u32;
    size + beyond(&named.uids).max(beyond(&named.gids))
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

/// Maps `size` ids from 0, and then the named ones beyond them, onto `host` in ascending order.
pub(crate) fn maps(host: HostIds, size: u32, named: &Named) -> Result<Maps> {
    fn map<K: IdKind>(mut outside: u32, size: u32, named: &BTreeSet<u32>) -> Result<IdMap<K>> {
        let singles = named.range(size..).map(|&id| IdRange::constant(id, 1));
        let inside: IdSet<K> = [IdRange::constant(0, size)].into_iter().chain(singles).collect();
        let mut extents = Vec::new();
        for stretch in inside.stretches() {
            extents.push(Extent::new(stretch.start().get(), outside, stretch.count())?);
            outside += stretch.count();
        }
        let map = IdMap::new(extents).and_then(|map| map.kernel_text().map(|_| map));
        map.with_context(|| format!("the container names too many {}s above its range; raise isons.size", K::KIND))
    }
    let start = host.start().get();
    Ok(Maps { uid: map(start, size, &named.uids)?, gid: map(start, size, &named.gids)? })
}

/// The lowest and highest ids from `low` to `high` that `map` has.
pub(crate) fn clamp<K: IdKind>(map: &IdMap<K>, low: u32, high: u32) -> Option<(u32, u32)> {
    let wanted = IdRange::inclusive(low.into(), high.into()).ok()?;
    let parts: Vec<_> = map.extents().iter().filter_map(|extent| extent.inside().intersection(wanted)).collect();
    Some((parts.first()?.start().get(), parts.last()?.last().get()))
}

#[cfg(test)]
mod tests {
    use isons_idmap::{Gids, Id};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn named_ids_follow_the_range() {
        let named = Named { uids: [33, 1_000_660_000].into(), gids: [5, 65_536, 70_000, 70_001].into() };
        assert_eq!(needed(BLOCK, &named), 65_539);
        let maps = maps(IdRange::constant(1_000_000, 65_539), BLOCK, &named).unwrap();
        assert_eq!(maps.uid.to_string(), "0 1000000 65536\n1000660000 1065536 1\n");
        assert_eq!(maps.gid.to_string(), "0 1000000 65537\n70000 1065537 2\n");
        assert_eq!(clamp(&maps.gid, 0, 2_147_483_647), Some((0, 70_001)));
        assert_eq!(clamp(&IdMap::<Gids>::from_range(IdRange::constant(9, 10)), 10, 20), None);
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
