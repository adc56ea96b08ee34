//! Limits, and the events that tell of them.

use isons_ebpf_common::{Event, EventKey, Extent, Kind, Reason, Settings};

use crate::history::STRICT;
use crate::machine::{Guarded, INITIAL, Machine};

/// A new namespace that asks for ten uids. `None` if it is refused.
fn take(guard: &mut Guarded, owner: u32, outside: u32) -> Option<u64> {
    let ns = guard.machine.create(INITIAL, owner, "/");
    if !guard.judge(ns, Kind::UID, &[Extent { inside: 0, outside, count: 10 }]) {
        guard.machine.free(ns);
        return None;
    }
    guard.machine.namespaces.get_mut(&ns)?.maps[0] = vec![Extent { inside: 0, outside, count: 10 }];
    Some(ns)
}

fn event(guard: &Guarded, owner: u32, position: u64) -> Event {
    guard.machine.events[&EventKey::new(owner, position)]
}

#[test]
fn a_full_table_refuses_until_a_namespace_ends() {
    let mut guard = Guarded::new(Machine::new(), Settings { max_namespaces: 2, ..STRICT });
    let taken = [100, 200, 300].map(|start| take(&mut guard, 0, start));
    assert_eq!((taken[2], event(&guard, 0, 0).reason), (None, Reason::FULL));
    guard.machine.free(taken[0].unwrap());
    assert!(take(&mut guard, 0, 300).is_some());
}

#[test]
fn the_dead_never_fill_a_table_or_a_quota() {
    for settings in [Settings { max_namespaces: 100, ..STRICT }, Settings { max_user_claims: 100, ..STRICT }] {
        for dead in [0, 17, 99] {
            let mut guard = Guarded::new(Machine::new(), settings);
            let taken = Vec::from_iter((1..=100).map(|number| take(&mut guard, 1000, 2000 * number).unwrap()));
            // Its address is not reused yet, so only a visit can find it.
            guard.machine.namespaces.get_mut(&taken[dead]).unwrap().dying = true;
            assert_eq!([100, 200].map(|start| take(&mut guard, 1000, start).is_some()), [true, false]);
        }
    }
}

#[test]
fn the_dead_do_not_pile_up_though_nobody_asks_for_a_sweep() {
    let mut guard = Guarded::new(Machine::new(), STRICT);
    for number in 1..=1000 {
        let ns = take(&mut guard, 0, 100 * number).unwrap();
        // The first hundred live on. No address is reused, so only visits can find the others.
        guard.machine.namespaces.get_mut(&ns).unwrap().dying = number > 100;
        assert!(guard.machine.maps.records.len() <= 300, "after {number} namespaces");
    }
}

#[test]
fn a_map_is_admitted_and_protected_though_the_kernel_has_no_memory() {
    let mut guard = Guarded::new(Machine { starved: true, ..Machine::new() }, STRICT);
    assert_eq!([100, 109, 110].map(|start| take(&mut guard, 0, start).is_some()), [true, false, true]);
    assert_eq!((guard.usage.namespaces, guard.usage.claims), (2, 0));
    guard.machine.starved = false;
    assert_eq!((take(&mut guard, 0, 119), guard.usage.claims), (None, 2));
}

#[test]
fn a_map_that_half_fits_claims_nothing() {
    let mut guard = Guarded::new(Machine::new(), Settings { max_entries: 10, ..STRICT });
    let ns = guard.machine.create(INITIAL, 0, "/");
    let map = [(0, 100), (10, 4_000_000_000)].map(|(inside, outside)| Extent { inside, outside, count: 10 });
    assert!(!guard.judge(ns, Kind::UID, &map));
    assert_eq!(event(&guard, 0, 0).reason, Reason::FULL);
    assert!(take(&mut guard, 0, 100).is_some());
    assert_eq!(guard.usage.claims, 1);
}

#[test]
fn a_user_over_quota_locks_nobody_else_out() {
    let mut guard = Guarded::new(Machine::new(), Settings { max_user_claims: 2, ..STRICT });
    assert_eq!([100, 200, 300].map(|start| take(&mut guard, 1000, start).is_some()), [true, true, false]);
    assert_eq!(event(&guard, 1000, 0).reason, Reason::QUOTA);
    assert!(take(&mut guard, 1001, 300).is_some());
    assert!([400, 500, 600].iter().all(|&start| take(&mut guard, 0, start).is_some()));
}

#[test]
fn audit_mode_lets_through_what_it_has_no_room_for_and_counts_it() {
    let mut guard = Guarded::new(Machine::new(), Settings { enforce: 0, max_namespaces: 1, ..STRICT });
    assert!([100, 200].iter().all(|&start| take(&mut guard, 0, start).is_some()));
    guard.settle();
    assert_eq!((guard.usage.unrecorded_full, guard.machine.totals.audited), (1, 1));
}

#[test]
fn a_flood_overwrites_only_its_own_events() {
    let mut guard = Guarded::new(Machine::new(), STRICT);
    take(&mut guard, 0, 100).unwrap();
    assert_eq!(take(&mut guard, 1000, 105), None);
    assert!((0..1000).all(|_| take(&mut guard, 1001, 100).is_none()));
    assert_eq!((guard.machine.totals.events, guard.machine.totals.lost), (1001, 1000 - 256));
    let Event { wanted, holder, .. } = event(&guard, 1000, 0);
    assert_eq!((wanted.owner, wanted.ids.first, holder.owner, holder.ids.first), (1000, 105, 0, 100));
}
