//! `IdSet` against a set of single numbers.

use std::collections::BTreeSet;

use isons_idmap::subid::highest_free_block;
use isons_idmap::{IdRange, IdSet, Uids};
use proptest::prelude::*;

/// Ranges near `floor`, so that they often touch.
fn ranges(floor: u32) -> impl Strategy<Value = Vec<IdRange<Uids>>> {
    let range = (0..50u32, 1..=12u32).prop_map(move |(start, count)| IdRange::constant(floor + start, count));
    prop::collection::vec(range, 0..8)
}

fn numbers(ranges: &[IdRange<Uids>]) -> BTreeSet<u32> {
    ranges.iter().flat_map(|range| range.start().get()..range.end()).collect()
}

proptest! {
    #![proptest_config(super::seeded(1000))]

    #[test]
    fn room_is_found_where_a_search_of_every_id_finds_it(
        (pool, taken) in prop_oneof![Just(0), Just(u32::MAX - 61)].prop_flat_map(|floor| (ranges(floor), ranges(floor))),
        size in 1..10u32,
    ) {
        let model = &numbers(&pool) - &numbers(&taken);
        let free = IdSet::from_iter(pool).without(&IdSet::from_iter(taken));
        prop_assert_eq!(&numbers(free.stretches()), &model);
        prop_assert_eq!(free.total() as usize, model.len());

        let fits = |start: &u32| (0..size).all(|n| start.checked_add(n).is_some_and(|id| model.contains(&id)));
        let start = |range: Option<IdRange<Uids>>| range.map(|range| range.start().get());
        prop_assert_eq!(start(free.first_fit(size)), model.iter().copied().find(fits));
        let highest = model.iter().copied().filter(|start| start % size == 0).rfind(fits);
        prop_assert_eq!(start(free.last_aligned_fit(size)), highest);

        let all: Vec<_> = (0..).map_while(|n| free.nth_fit(size, n)).collect();
        prop_assert_eq!(all.len(), free.fits(size) as usize);
        prop_assert_eq!(numbers(&all).len(), all.len() * size as usize);
        prop_assert!(numbers(&all).is_subset(&model));
    }
}

#[test]
fn new_entries_stay_between_the_systems_block_and_the_invalid_id() {
    let block = |taken| highest_free_block::<Uids>(&taken).map(|block| block.start().get());
    assert_eq!(block(IdSet::default()), Some(4_294_836_224));
    assert_eq!(block(IdRange::between(131_072, u32::MAX).unwrap().into()), Some(65_536));
    assert_eq!(block(IdRange::between(131_071, u32::MAX).unwrap().into()), None);
}
