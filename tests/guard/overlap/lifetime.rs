//! When a claim begins and ends.

use isons_tests::{Userns, become_user, eventually};

use crate::fixture::{Keeper, REFUSED, Rule, apart, ask, fresh, holding, let_the_dead_go, map_within, range};

pub(super) fn a_range_is_free_again_once_its_namespace_is_gone(rule: Rule) {
    let start = fresh();
    let holder = holding(start, 100);
    assert_eq!(ask(start, 100), rule.overlap());
    drop(holder);
    let successor = Userns::new();
    eventually("the range was free", || successor.write("uid_map", range(start, 100)).is_ok());
    assert_eq!((successor.write("gid_map", range(start, 100)), ask(start, 1)), (Ok(()), rule.overlap()));
}

pub(super) fn a_descriptor_a_mount_or_a_child_keeps_a_claim(rule: Rule) {
    let keepers = Keeper::all();
    let_the_dead_go();
    for (keeper, start) in keepers {
        assert_eq!(ask(start, 1), rule.overlap());
        drop(keeper);
        eventually("the range was free", || ask(start, 100).is_ok());
    }
}

pub(super) fn a_failed_write_claims_nothing(rule: Rule) {
    let start = fresh();
    let (parent, failing) = (holding(start, 100), Userns::owned_by(1000));
    let unprivileged = apart(|| {
        become_user(1000);
        failing.write("uid_map", range(start + 100, 10))
    });
    assert_eq!((unprivileged, ask(start + 100, 10)), (REFUSED, Ok(())));
    assert_eq!((parent.write("uid_map", range(start + 200, 10)), ask(start + 200, 10)), (REFUSED, Ok(())));

    let [beyond_the_parent, sibling] = [(); 2].map(|()| parent.child());
    assert_eq!(map_within(&parent, &beyond_the_parent, "0 10 10\n10 95 10"), REFUSED);
    assert_eq!(map_within(&parent, &sibling, "0 10 10"), Ok(()));

    let half_free = format!("0 {} 10\n10 {start} 1", start + 300);
    assert_eq!((failing.write("uid_map", half_free), ask(start + 300, 10)), (rule.overlap(), Ok(())));
}
