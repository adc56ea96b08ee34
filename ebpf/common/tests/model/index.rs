//! The index, against a list.

use isons_ebpf_common::index::ENTRIES_PER_CLAIM;
use isons_ebpf_common::index::{Claimant, Editor, Search, Step, anchor};
use isons_ebpf_common::table::{Memory, SLOTS_PER_PAGE};
use isons_ebpf_common::{Ids, Kind};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::machine::Machine;

/// Often at the edge of a node, or of the id space.
fn id() -> impl Strategy<Value = u32> {
    let round = (any::<u32>(), 0..32_u32, -2..=2_i32).prop_map(|(id, bits, by)| (id << bits).wrapping_add_signed(by));
    prop_oneof![round, 0..300_u32, u32::MAX - 300.., any::<u32>()].prop_map(|id| id.min(u32::MAX - 1))
}

fn ids() -> impl Strategy<Value = Ids> {
    let between = (id(), id()).prop_map(|(a, b)| Ids { first: a.min(b), last: a.max(b) });
    let short = (id(), any::<u32>(), 8..=32_u32).prop_map(|(first, more, shift)| Ids {
        first,
        last: first.saturating_add(more.unbounded_shr(shift)).min(u32::MAX - 1),
    });
    prop_oneof![1 => between, 3 => short]
}

#[derive(Clone, Debug)]
enum Change {
    Insert(Ids),
    Repeat(Index),
    Remove(Index),
}

fn change() -> impl Strategy<Value = Change> {
    prop_oneof![
        4 => ids().prop_map(Change::Insert),
        1 => any::<Index>().prop_map(Change::Repeat),
        2 => any::<Index>().prop_map(Change::Remove),
    ]
}

/// Holders are spread over two parents and both kinds.
fn claimant(ns: u64) -> Claimant {
    Claimant {
        ns,
        parent: 1 + u64::from(ns.is_multiple_of(5)),
        kind: if ns.is_multiple_of(7) { Kind::GID } else { Kind::UID },
    }
}

fn holders(mut tables: &mut Machine, asker: &Claimant, ids: Ids) -> Vec<u64> {
    let (mut search, mut found) = (Search::default(), Vec::new());
    search.start(&mut tables, asker, ids);
    loop {
        match search.step(&mut tables) {
            Step::Found => found.push(search.holder),
            Step::Searching => {}
            Step::Done => break,
        }
    }
    found.sort_unstable();
    found
}

fn insert(editor: &mut Editor, mut tables: &mut Machine, claimant: Claimant, ids: Ids) {
    let (used, pages) = (tables.maps.heap.used, tables.maps.pages.len() as u32);
    assert!(used + ENTRIES_PER_CLAIM <= pages * SLOTS_PER_PAGE || tables.add_page(pages));
    (editor.claimant, editor.claim.ids) = (claimant, ids);
    editor.insert(&mut tables);
    assert!(tables.maps.heap.used <= used + ENTRIES_PER_CLAIM);
}

fn remove(editor: &mut Editor, mut tables: &mut Machine, (ns, ids): (u64, Ids)) {
    editor.claimant = claimant(ns);
    editor.remove(&mut tables, anchor(ids));
    assert_eq!(editor.claim.ids, ids);
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn a_search_finds_each_overlapping_claim_once(steps in vec((change(), ids()), 1..80)) {
        let (mut machine, mut editor) = (Machine { bucket_mask: 63, ..Machine::new() }, Editor::NEW);
        let mut claims: Vec<(u64, Ids)> = Vec::new();
        for (ns, (change, wanted)) in (10..).zip(steps) {
            let new = match change {
                Change::Insert(ids) => Some(ids),
                _ if claims.is_empty() => None,
                Change::Repeat(which) => Some(which.get(&claims).1),
                Change::Remove(which) => {
                    remove(&mut editor, &mut machine, claims.remove(which.index(claims.len())));
                    None
                }
            };
            if let Some(ids) = new {
                insert(&mut editor, &mut machine, claimant(ns), ids);
                claims.push((ns, ids));
            }

            let asker = claimant(ns);
            let edges = claims.last().into_iter().flat_map(|(_, ids)| [ids.first, ids.last]);
            for wanted in edges.map(|id| Ids { first: id, last: id }).chain([wanted]) {
                let expected = claims.iter().filter(|&&(ns, ids)| {
                    let Claimant { parent, kind, .. } = claimant(ns);
                    (parent, kind) == (asker.parent, asker.kind) && ids.first.max(wanted.first) <= ids.last.min(wanted.last)
                });
                prop_assert_eq!(holders(&mut machine, &asker, wanted), Vec::from_iter(expected.map(|(ns, _)| *ns)));
            }
        }
        claims.into_iter().for_each(|claim| remove(&mut editor, &mut machine, claim));
        prop_assert_eq!(machine.maps.heap.used, 0);
    }
}

#[test]
fn a_search_among_100_000_claims_takes_few_lookups() {
    let (mut machine, mut editor) = (Machine { bucket_mask: u32::MAX, ..Machine::new() }, Editor::NEW);
    let block = |number: u32| Ids { first: 100_000 + number * 20_000, last: 119_999 + number * 20_000 };
    let claimant = |number: u32| Claimant { ns: u64::from(number) + 10, parent: 1, kind: Kind::UID };
    for number in (0..200_000).step_by(2) {
        insert(&mut editor, &mut machine, claimant(number), block(number));
    }
    for number in (1..200_000).step_by(202) {
        machine.maps.lookups = 0;
        assert_eq!(holders(&mut machine, &claimant(number), block(number)), []);
        assert!(machine.maps.lookups <= 14, "{} lookups", machine.maps.lookups);
    }
}
