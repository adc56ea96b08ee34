//! Composed maps against a table with a row for each id.

use std::collections::{BTreeMap, BTreeSet};

use isons_idmap::fakeroot;
use isons_idmap::raw::RawIdmap;
use isons_idmap::subid::{Owner, SubidFile};
use isons_idmap::{Extent, Id, IdRange, UidMap, Uids};
use proptest::prelude::*;

type Table = BTreeMap<u32, u32>;

fn table(map: &UidMap) -> Table {
    let rows = |extent: &Extent<Uids>| {
        (extent.inside().start().get()..extent.inside().end()).zip(extent.outside().start().get()..)
    };
    map.extents().iter().flat_map(rows).collect()
}

/// `None` if an id is used twice.
fn naive_compose(base: u32, size: u32, lines: &[(u32, u32, u32)]) -> Option<Table> {
    let mut table = Table::new();
    for &(host, container, count) in lines {
        for n in 0..count {
            if table.insert(container + n, host + n).is_some() {
                return None;
            }
        }
    }
    for inside in 0..size {
        table.entry(inside).or_insert(base + inside);
    }
    (table.values().collect::<BTreeSet<_>>().len() == table.len()).then_some(table)
}

fn compose(base: u32, size: u32, lines: &[(u32, u32, u32)]) -> Option<UidMap> {
    let line = |&(host, container, count): &(u32, u32, u32)| {
        format!("both {host}-{} {container}-{}\n", host + count - 1, container + count - 1)
    };
    let raw = RawIdmap::parse(lines.iter().map(line).collect::<String>()).unwrap();
    assert_eq!(RawIdmap::parse(raw.to_string()).unwrap(), raw);
    raw.compose(IdRange::constant(base, size)).ok()
}

fn lines() -> impl Strategy<Value = Vec<(u32, u32, u32)>> {
    prop::collection::vec((0..90u32, 0..40u32, 1..5u32), 0..5)
}

proptest! {
    #![proptest_config(super::seeded(1000))]

    #[test]
    fn raw_lines_cut_holes_and_move_nothing_else(base in 0..60u32, size in 1..30u32, lines in lines()) {
        prop_assert_eq!(compose(base, size, &lines).as_ref().map(table), naive_compose(base, size, &lines));
    }

    #[test]
    fn splitting_keeps_the_mapping_and_fits_each_extent_into_the_parent(
        lines in lines(),
        cuts in prop::collection::btree_set(1..95u32, 0..8),
        end in 40..100u32,
    ) {
        let Some(map) = compose(20, 20, &lines) else { return Ok(()) };
        let edges: Vec<_> = [0].into_iter().chain(cuts.range(..end).copied()).chain([end]).collect();
        let extents = edges.windows(2).map(|pair| Extent::new(pair[0], pair[0] * 1000, pair[1] - pair[0]).unwrap());
        let parent = UidMap::new(extents).unwrap();
        let split = map.split_for(&parent);
        prop_assert_eq!(split.is_ok(), table(&map).values().all(|&id| id < end));
        if let Ok(split) = split {
            prop_assert_eq!(table(&split), table(&map));
            for extent in split.extents() {
                prop_assert!(parent.extents().iter().any(|outer| outer.inside().covers(extent.outside().cast())));
            }
        }
    }

    #[test]
    fn a_map_survives_its_text(lines in lines()) {
        let Some(uid) = compose(100, 30, &lines) else { return Ok(()) };
        prop_assert_eq!(&UidMap::parse(uid.kernel_text().unwrap()).unwrap(), &uid);
    }
}

proptest! {
    #![proptest_config(super::seeded(24))]

    #[test]
    fn fakeroot_maps_each_enabled_id_once_in_ascending_order(
        entries in prop::collection::vec((0..60_000u32, 10_000..50_000u32, prop::bool::weighted(0.8)), 1..6),
        own in 0..100_000u32,
    ) {
        let line = |&(start, count, enabled): &(u32, u32, bool)| {
            format!("{}kim:{start}:{count}\nkimberly:200000:9\n", if enabled { "" } else { "!" })
        };
        let file = SubidFile::<Uids>::new(entries.iter().map(line).collect::<String>().into());
        let granted = |id: &u32| entries.iter().any(|&(start, count, on)| on && (start..start + count).contains(id));
        let model: Vec<_> = [own].into_iter().chain((0..110_000).filter(|&id| id != own).filter(granted)).collect();
        let map = fakeroot::map(&file, &Owner::named("kim"), Id::new(own));
        prop_assert_eq!(map.is_ok(), model.len() > 65_536);
        if let Ok(map) = map {
            prop_assert!(table(&map).into_iter().eq((0..).zip(model)));
        }
    }
}
