//! Which ranges of the two pools are free. No I/O.

use std::ops::Range;

use isons_ebpf_common::broker::{BLOCKS, SINGLES};

use crate::Size;

/// Why a range cannot be lent. Both may apply at once.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Use {
    /// By us.
    Lent = 1,
    /// By a namespace that someone else set up.
    Mapped = 2,
}

/// A lease has the same numbers for uids and gids, so a use of either kind counts.
pub(crate) struct Pools {
    singles: Pool,
    blocks: Pool,
}

struct Pool {
    first: u32,
    step: u32,
    /// For each range, its uses as bits.
    uses: Vec<u8>,
    /// Going round puts off the day when a range is lent again.
    next: usize,
}

impl Pools {
    /// The first ranges lent depend on `seed`.
    pub(crate) fn new(seed: usize) -> Self {
        let pool = |(first, end): (u32, u32), size: Size| {
            let uses = vec![0; ((end - first) / size.count()) as usize];
            let (step, next) = (size.count(), seed % uses.len());
            Pool { first, step, uses, next }
        };
        Self { singles: pool(SINGLES, Size::Single), blocks: pool(BLOCKS, Size::Block) }
    }

    /// Marks a range that has no use, and whose first id `suits`, as lent. Returns that id.
    pub(crate) fn take(&mut self, size: Size, suits: impl Fn(u32) -> bool) -> Option<u32> {
        let pool = match size {
            Size::Single => &mut self.singles,
            Size::Block => &mut self.blocks,
        };
        let mut round = (pool.next..pool.uses.len()).chain(0..pool.next);
        let start = |index| pool.first + index as u32 * pool.step;
        let index = round.find(|&index| pool.uses[index] == 0 && suits(start(index)))?;
        pool.uses[index] = Use::Lent as u8;
        pool.next = index + 1;
        Some(start(index))
    }

    /// Marks every range that has any of `ids`.
    pub(crate) fn mark(&mut self, ids: Range<u32>, reason: Use) {
        self.touching(ids).for_each(|uses| *uses |= reason as u8);
    }

    pub(crate) fn unmark(&mut self, ids: Range<u32>, reason: Use) {
        self.touching(ids).for_each(|uses| *uses &= !(reason as u8));
    }

    /// Makes `ranges` the only ones that have this use.
    pub(crate) fn replace(&mut self, ranges: impl IntoIterator<Item = Range<u32>>, reason: Use) {
        self.unmark(0..u32::MAX, reason);
        ranges.into_iter().for_each(|ids| self.mark(ids, reason));
    }

    fn touching(&mut self, ids: Range<u32>) -> impl Iterator<Item = &mut u8> {
        [&mut self.singles, &mut self.blocks].into_iter().flat_map(move |pool| {
            let from = ids.start.saturating_sub(pool.first) / pool.step;
            let to = ids.end.saturating_sub(pool.first).div_ceil(pool.step);
            pool.uses.iter_mut().take(to as usize).skip(from as usize)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn drain(pools: &mut Pools, size: Size) -> Vec<u32> {
        let mut starts: Vec<_> = iter::from_fn(|| pools.take(size, |_| true)).collect();
        starts.sort_unstable();
        starts
    }

    #[test]
    fn the_pools_are_those_of_systemd() {
        let mut pools = Pools::new(7);
        let blocks: Vec<_> = (524_288..=1_879_048_191).step_by(65_536).collect();
        assert_eq!(drain(&mut pools, Size::Block), blocks);
        assert_eq!(drain(&mut pools, Size::Single), Vec::from_iter(61_184..=65_519));
    }

    #[test]
    fn a_range_is_free_only_once_its_last_use_ends() {
        let mut pools = Pools::new(0);
        drain(&mut pools, Size::Single);
        pools.mark(62_000..62_001, Use::Mapped);
        pools.unmark(62_000..62_001, Use::Lent);
        assert_eq!(pools.take(Size::Single, |_| true), None);
        pools.replace([], Use::Mapped);
        assert_eq!(pools.take(Size::Single, |_| true), Some(62_000));
    }

    #[test]
    fn a_returned_range_is_the_last_to_be_lent_again() {
        let mut pools = Pools::new(0);
        let first = pools.take(Size::Single, |_| true).unwrap();
        pools.unmark(first..first + 1, Use::Lent);
        assert_eq!(iter::from_fn(|| pools.take(Size::Single, |_| true)).last(), Some(first));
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
            let mut pools = Pools::new(seed);
            pools.replace(used.clone(), Use::Mapped);
            for (size, (first, end)) in [(Size::Single, SINGLES), (Size::Block, BLOCKS)] {
                let free = |&start: &u32| used.iter().all(|ids| ids.end <= start || ids.start >= start + size.count());
                let expected: Vec<_> = (first..end).step_by(size.count() as usize).filter(free).collect();
                prop_assert_eq!(drain(&mut pools, size), expected);
            }
        }
    }
}
