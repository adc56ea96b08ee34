//! Which ranges overlap.

use isons_tests::{Userns, become_user, eventually};

use crate::fixture::{Rule, apart, ask, fresh, holding, map_within, range};

pub(super) fn every_kind_of_overlap_is_refused_and_neighbours_pass(rule: Rule) {
    let start = fresh() + 1000;
    let _holder = holding(start, 1000);
    let among_many = format!("0 {} 10\n10 {} 1\n11 {} 10\n", start - 500, start + 999, start + 5000);
    let overlaps = [(start, 1000), (start + 400, 1), (start - 1, 1002), (start - 9, 10), (start + 999, 10)];
    for text in overlaps.map(|(start, count)| range(start, count)).iter().chain([&among_many]) {
        for file in ["uid_map", "gid_map"] {
            let namespace = Userns::new();
            assert_eq!(namespace.write(file, text), rule.overlap(), "{file}: {text}");
            assert_eq!(namespace.read(file).is_empty(), rule == Rule::On);
        }
    }
    let _neighbours = [holding(start - 1000, 1000), holding(start + 1000, 5000)];
}

pub(super) fn uids_gids_and_project_ids_are_separate(rule: Rule) {
    let text = range(fresh(), 100);
    let [first, second, third] = [(); 3].map(|()| Userns::new());
    assert_eq!((first.write("gid_map", &text), second.write("uid_map", &text)), (Ok(()), Ok(())));
    assert_eq!((first.write("uid_map", &text), second.write("gid_map", &text)), (rule.overlap(), rule.overlap()));
    assert_eq!((first.write("projid_map", &text), third.write("projid_map", &text)), (Ok(()), Ok(())));
}

pub(super) fn the_owners_own_id_is_always_allowed_and_claims_nothing(rule: Rule) {
    let user = fresh();
    let [unprivileged, beside_a_range, later, wider] = [(); 4].map(|()| Userns::owned_by(user));
    let by_the_user = |namespace: &Userns| {
        apart(|| {
            become_user(user);
            namespace.write("setgroups", "deny").and_then(|()| namespace.map(&range(user, 1)))
        })
    };
    assert_eq!(by_the_user(&unprivileged), Ok(()));
    assert_eq!(beside_a_range.map(&format!("0 {user} 1\n1 {} 10", user + 100)), Ok(()));

    let _holder = holding(user, 10);
    assert_eq!(by_the_user(&later), Ok(()));
    assert_eq!(Userns::owned_by(user).map(&format!("0 {user} 1\n1 {} 10", user + 200)), Ok(()));
    assert_eq!(wider.map(&range(user, 2)), rule.overlap());
    assert_eq!(ask(user, 1), rule.overlap());
}

pub(super) fn a_child_may_map_its_parents_ids_and_siblings_may_not_share(rule: Rule) {
    let mut chain = vec![holding(fresh(), 10_000)];
    let cousins_parent = holding(fresh(), 10_000);
    let cousin = cousins_parent.child();
    assert_eq!(map_within(&cousins_parent, &cousin, &range(0, 10_000)), Ok(()));
    for depth in 1..=6 {
        let (parent, size) = (chain.last().unwrap(), 10_000 - 1000 * depth);
        let [child, rival, neighbour] = [(); 3].map(|()| parent.child());
        assert_eq!(map_within(parent, &child, &range(100, size)), Ok(()), "depth {depth}");
        assert_eq!(map_within(parent, &rival, &range(99 + size, 2)), rule.overlap(), "depth {depth}");
        assert_eq!(map_within(parent, &neighbour, &range(100 + size, 2)), Ok(()), "depth {depth}");
        chain.push(child);
    }
}

pub(super) fn the_top_of_the_id_space_is_like_the_rest(rule: Rule) {
    let holder = Userns::new();
    eventually("the highest ids were free", || holder.write("uid_map", range(u32::MAX - 5, 5)).is_ok());
    for (start, count) in [(u32::MAX - 1, 1), (u32::MAX - 9, 5), (1 << 31, u32::MAX >> 1), (0, u32::MAX)] {
        assert_eq!(ask(start, count), rule.overlap(), "{start}:{count}");
    }
    eventually("their neighbours were free", || ask(u32::MAX - 10, 5).is_ok());
}
