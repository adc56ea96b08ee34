//! The edges of each shape that the `compatible` policy allows. `tools` has the real programs.

use isons_tests::{Userns, become_user, in_child};

use crate::fixture::{REFUSED, apart, ensure, fresh, join_cgroup, let_the_dead_go, map_from, range};

fn compatible() -> u32 {
    ensure(&["--policy=compatible"]);
    fresh()
}

#[test]
fn a_service_may_overlap_itself_but_no_other_service_or_owner() {
    let (text, holder) = (range(compatible(), 100), Userns::new());
    map_from("/a.service", &holder, &text).unwrap();
    assert_eq!(map_from("/b.service", &Userns::new(), &text), REFUSED);
    assert_eq!(map_from("/a.service", &Userns::owned_by(1000), &text), REFUSED);
    assert_eq!(map_from("/a.service", &Userns::new(), &text), Ok(()));
}

#[test]
fn cgroups_too_long_to_tell_apart_are_not_one_service() {
    let (text, holder) = (range(compatible(), 100), Userns::new());
    let long = format!("/{0}/{0}", "x".repeat(200));
    map_from(&format!("{long}/a"), &holder, &text).unwrap();
    assert_eq!(map_from(&format!("{long}/b"), &Userns::new(), &text), REFUSED);
}

#[test]
fn services_may_share_an_id_that_each_maps_to_itself() {
    let (id, holder) = (compatible(), Userns::new());
    let identity = format!("{id} {id} 1");
    map_from("/a.service", &holder, &identity).unwrap();
    assert_eq!(map_from("/b.service", &Userns::new(), &range(id, 1)), REFUSED);
    assert_eq!(map_from("/b.service", &Userns::new(), &format!("{id} {id} 2")), REFUSED);
    assert_eq!(map_from("/b.service", &Userns::owned_by(1000), &identity), REFUSED);
    assert_eq!(map_from("/b.service", &Userns::new(), &identity), Ok(()));
}

#[test]
fn a_users_containers_may_share_inside_the_users_own_namespace() {
    for (root_is_the_user, verdict) in [(true, Ok(())), (false, REFUSED)] {
        let (user, parent) = (compatible(), fresh());
        let root = if root_is_the_user { user } else { parent };
        let nest = Userns::owned_by(user);
        nest.map(&format!("0 {root} 1\n1 {} 100", parent + 1)).unwrap();
        let children = [("/a.scope", nest.child()), ("/b.scope", nest.child())];
        let verdicts = children.each_ref().map(|(cgroup, child)| {
            apart(|| {
                join_cgroup(cgroup);
                nest.enter();
                child.map(&range(1, 100))
            })
        });
        assert_eq!(verdicts, [Ok(()), verdict]);
    }
}

#[test]
fn a_namespace_that_nothing_ever_ran_in_does_not_block_its_owner() {
    for (entered, verdict) in [(false, Ok(())), (true, REFUSED)] {
        let (text, holder) = (range(compatible(), 100), Userns::new());
        map_from("/a.service", &holder, &text).unwrap();
        if entered {
            in_child(|| {
                holder.enter();
                become_user(0);
            });
        }
        let _descriptor = holder.open();
        drop(holder);
        let_the_dead_go();
        assert_eq!(map_from("/b.service", &Userns::owned_by(1000), &text), REFUSED);
        assert_eq!(map_from("/b.service", &Userns::new(), &text), verdict);
    }
}
