//! Which ranges of the two pools are free. No I/O.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::Size;
use crate::bounds::Bounds;

/// A lease has the same numbers for uids and gids, so a use of either kind counts.
pub(crate) struct Pools {
    singles: Pool,
    blocks: Pool,
    /// The end of each lent range, by its start. An earlier daemon may have lent it from other pools.
    lent: BTreeMap<u32, u32>,
}

struct Pool {
    ids: Range<u32>,
    step: u32,
    /// For each range, whether a namespace that someone else set up has any of it.
    mapped: Vec<bool>,
    /// Going round puts off the day when a range is lent again.
    next: usize,
}

impl Pools {
    /// The first ranges lent depend on `seed`.
    pub(crate) fn new(bounds: &Bounds, lent: impl IntoIterator<Item = Range<u32>>, seed: usize) -> Self {
        let pool = |ids: &Range<u32>, size: Size| {
            let mapped = vec![false; ids.len() / size.count() as usize];
            Pool { ids: ids.clone(), step: size.count(), next: seed % mapped.len(), mapped }
        };
        Self {
            singles: pool(&bounds.singles, Size::Single),
            blocks: pool(&bounds.blocks, Size::Block),
            lent: lent.into_iter().map(|ids| (ids.start, ids.end)).collect(),
        }
    }

    /// Marks a range that has no use, and whose first id `suits`, as lent. Returns that id.
    pub(crate) fn take(&mut self, size: Size, suits: impl Fn(u32) -> bool) -> Option<u32> {
        let singles = self.singles.ids.clone();
        let pool = match size {
            Size::Single => &mut self.singles,
            Size::Block => &mut self.blocks,
        };
        let ids = |index: usize| {
            let start = pool.ids.start + index as u32 * pool.step;
            start..start + pool.step
        };
        let is_lent = |ids: Range<u32>| self.lent.range(..ids.end).next_back().is_some_and(|(_, &end)| end > ids.start);
        let round = (pool.next..pool.mapped.len()).chain(0..pool.next);
        let mut free = round.filter(|&index| !pool.mapped[index] && !is_lent(ids(index)) && suits(ids(index).start));
        let first = free.next()?;
        // The block that has a named pool's single ids goes last.
        let has_the_singles = size == Size::Block && ids(first).contains(&singles.start);
        let index = if has_the_singles { free.next().unwrap_or(first) } else { first };
        let taken = ids(index);
        self.lent.insert(taken.start, taken.end);
        pool.next = index + 1;
        Some(taken.start)
    }

    /// Frees the range that was lent from `start` on.
    pub(crate) fn give_back(&mut self, start: u32) {
        self.lent.remove(&start);
    }

    /// Marks every range that has any of `ids`.
    pub(crate) fn mark_as_mapped(&mut self, ids: Range<u32>) {
        self.touching(ids).for_each(|mapped| *mapped = true);
    }

    /// Makes `ranges` the only ones that are mapped.
    pub(crate) fn replace_mapped(&mut self, ranges: impl IntoIterator<Item = Range<u32>>) {
        self.touching(0..u32::MAX).for_each(|mapped| *mapped = false);
        ranges.into_iter().for_each(|ids| self.mark_as_mapped(ids));
    }

    /// Whether someone else has mapped any of a range that was taken.
    pub(crate) fn is_mapped(&self, ids: &Range<u32>) -> bool {
        let pool = if ids.len() == 1 { &self.singles } else { &self.blocks };
        pool.ids.contains(&ids.start) && pool.mapped[((ids.start - pool.ids.start) / pool.step) as usize]
    }

    fn touching(&mut self, ids: Range<u32>) -> impl Iterator<Item = &mut bool> {
        [&mut self.singles, &mut self.blocks].into_iter().flat_map(move |pool| {
            let from = ids.start.saturating_sub(pool.ids.start) / pool.step;
            let to = ids.end.saturating_sub(pool.ids.start).div_ceil(pool.step);
            pool.mapped.iter_mut().take(to as usize).skip(from as usize)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const SINGLES: (u32, u32) = (61_184, 65_520);
    const BLOCKS: (u32, u32) = (524_288, 1_879_048_192);

    fn systemds(seed: usize) -> Pools {
        Pools::new(&Bounds::of(None), [], seed)
    }

    fn drain(pools: &mut Pools, size: Size) -> Vec<u32> {
        let mut starts: Vec<_> = iter::from_fn(|| pools.take(size, |_| true)).collect();
        starts.sort_unstable();
        starts
    }

    #[test]
    fn the_pools_are_those_of_systemd() {
        let mut pools = systemds(7);
        let blocks: Vec<_> = (524_288..=1_879_048_191).step_by(65_536).collect();
        assert_eq!(drain(&mut pools, Size::Block), blocks);
        assert_eq!(drain(&mut pools, Size::Single), Vec::from_iter(61_184..=65_519));
    }

    #[test]
    fn a_range_is_free_only_once_its_last_use_ends() {
        let mut pools = systemds(0);
        drain(&mut pools, Size::Single);
        pools.mark_as_mapped(62_000..62_001);
        pools.give_back(62_000);
        assert_eq!(pools.take(Size::Single, |_| true), None);
        pools.replace_mapped([]);
        assert_eq!(pools.take(Size::Single, |_| true), Some(62_000));
    }

    #[test]
    fn a_returned_range_is_the_last_to_be_lent_again() {
        let mut pools = systemds(0);
        let first = pools.take(Size::Single, |_| true).unwrap();
        pools.give_back(first);
        assert_eq!(iter::from_fn(|| pools.take(Size::Single, |_| true)).last(), Some(first));
    }

    #[test]
    fn a_named_pools_last_block_is_lent_last_and_whole_or_as_single_ids() {
        let bounds = Bounds::of(Some(&"65536:131072".parse().unwrap()));
        let mut pools = Pools::new(&bounds, [], 1);
        assert_eq!(pools.take(Size::Block, |_| true), Some(65_536));
        let singles = drain(&mut pools, Size::Single);
        assert_eq!(singles, Vec::from_iter(192_272..196_608));
        for single in singles {
            assert_eq!(pools.take(Size::Block, |_| true), None);
            pools.give_back(single);
        }
        assert_eq!(pools.take(Size::Block, |_| true), Some(131_072));
        assert_eq!(pools.take(Size::Single, |_| true), None);
    }

    #[test]
    fn single_ids_from_an_earlier_pool_hold_their_block_until_the_last_is_back() {
        let bounds = Bounds::of(Some(&"65536:131072".parse().unwrap()));
        let mut pools = Pools::new(&bounds, [70_000..70_001, 70_001..70_002], 0);
        pools.give_back(70_001);
        assert_eq!(drain(&mut pools, Size::Block), [131_072]);
        pools.give_back(70_000);
        assert_eq!(drain(&mut pools, Size::Block), [65_536]);
    }

    /// Ranges that begin and end near the edges of pools and blocks.
    fn ids() -> impl Strategy<Value = Range<u32>> {
        let edge = prop_oneof![Just(SINGLES.0), Just(SINGLES.1), Just(BLOCKS.1), (8..12u32).prop_map(|n| n << 16)];
        let count = prop_oneof![1..4u32, 65_534..65_539u32];
        (edge, -2..3, count).prop_map(|(edge, shift, count)| {
            let start = edge.wrapping_add_signed(shift);
            start..start + count
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn exactly_the_untouched_ranges_are_lent(used in prop::collection::vec(ids(), 0..5), seed: usize) {
            let mut pools = systemds(seed);
            pools.replace_mapped(used.clone());
            for (size, (first, end)) in [(Size::Single, SINGLES), (Size::Block, BLOCKS)] {
                let free = |&start: &u32| used.iter().all(|ids| ids.end <= start || ids.start >= start + size.count());
                let expected: Vec<_> = (first..end).step_by(size.count() as usize).filter(free).collect();
                prop_assert_eq!(drain(&mut pools, size), expected);
            }
        }
    }
}
