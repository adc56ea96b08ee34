//! Finding the parsed map on a stack that is full of other things.

use fastrand::Rng;
use isons_ebpf_common::{Extent, Kind, Reason, Verdict};

use crate::history::STRICT;
use crate::machine::{Guarded, INITIAL, LAYOUTS, Machine};

/// With small numbers, which are the likeliest to read as a length when the map is seen from beside its place.
fn map(rng: &mut Rng) -> Vec<Extent> {
    let (mut next, len) = (1, rng.choice([1, 2, 3, 4, 5, 5, 5, 6, 340]).unwrap());
    let extent = |_| {
        let extent = Extent { inside: rng.u32(..7), outside: next + rng.u32(..2), count: rng.u32(1..7) };
        next = extent.outside + extent.count;
        extent
    };
    (0..len).map(extent).collect()
}

#[test]
fn the_map_is_read_right_or_refused_wherever_a_tracer_moves_it() {
    for layout in LAYOUTS {
        let mut rng = Rng::with_seed(1);
        let mut guard = Guarded::new(Machine { layout, ..Machine::new() }, STRICT);
        let (mut known_place, mut unread) = (None, 0);
        for _ in 0..3000 {
            if rng.u8(..4) == 0 {
                guard.machine.map_place = 56 + 30 * rng.usize(..5);
            }
            let (ns, written) = (guard.machine.create(INITIAL, 0, "/"), map(&mut rng));
            if guard.judge(ns, Kind::UID, &written) {
                assert_eq!(guard.usage.claims, written.len() as u64, "{written:?}");
                known_place = Some(guard.machine.map_place);
            } else {
                assert_ne!(known_place, Some(guard.machine.map_place), "{written:?}");
                unread += 1;
            }
            guard.machine.free(ns);
        }
        assert!(unread < 100 && guard.machine.events.values().all(|event| event.reason == Reason::UNREAD));
    }
}

#[test]
fn a_question_before_the_parsing_is_no_verdict_and_a_map_out_of_sight_is_refused() {
    let mut guard = Guarded::new(Machine::new(), STRICT);
    let [first, second] = [(); 2].map(|()| guard.machine.create(INITIAL, 0, "/"));
    let map = [Extent { inside: 0, outside: 100, count: 10 }];
    assert!(guard.judge(first, Kind::UID, &map));
    assert_eq!((guard.ask(second, Kind::UID, &[]), guard.machine.totals.events), (Verdict::Early, 0));

    guard.machine.map_place = 1000;
    assert_eq!(guard.ask(second, Kind::UID, &map), Verdict::Refused);
    assert!(guard.machine.events.values().map(|event| event.reason).eq([Reason::UNREAD]));
}
