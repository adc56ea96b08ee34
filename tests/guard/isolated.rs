//! The rule inside isolated namespaces, each of which has its own ids.

with_and_without_the_rule! {
    cases => siblings_may_not_share_but_equal_numbers_in_two_spaces_may,
}

mod cases {
    use isons_sys::clone::{Exit, User, spawn};
    use isons_tests::{become_user, in_child};
    use nix::sched::CloneFlags;

    use crate::fixture::{Rule, ask, fresh, holding};

    /// Takes `start` here, and then again in each of `depth` nested isolated namespaces.
    fn take_in_each_space(rule: Rule, start: u32, depth: u32) {
        let _holder = holding(start, 100);
        assert_eq!((ask(start + 99, 10), ask(start + 100, 10)), (rule.overlap(), Ok(())), "depth {depth}");
        if depth == 0 {
            return;
        }
        in_child(|| {
            become_user(1000);
            let inside = spawn(User::Isolated { owner: None }, CloneFlags::empty(), || {
                become_user(0);
                take_in_each_space(rule, start, depth - 1);
                0
            });
            assert_eq!(inside.unwrap().wait().unwrap(), Exit::Code(0));
        });
    }

    pub(super) fn siblings_may_not_share_but_equal_numbers_in_two_spaces_may(rule: Rule) {
        take_in_each_space(rule, fresh(), 2);
    }
}
