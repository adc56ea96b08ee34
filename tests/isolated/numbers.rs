//! Space numbers are never reused, so they can run out.

use isons_sys::clone::User;
use isons_tests::{Sysctl, become_user, in_child};
use nix::errno::Errno;

use crate::{ISOLATED, inside};

const TOTAL: &str = "kernel.userns_isolated_max";
const PER_USER: &str = "kernel.userns_isolated_user_max";

/// An allowance lasts for the whole boot, so each of these uids belongs to one test of the suite.
const UNSPENT: [u32; 3] = [7001, 7002, 7003];

fn create() -> Result<(), Errno> {
    inside(ISOLATED, || {})
}

#[test]
fn running_out_is_enospc_and_spares_classic_namespaces() {
    in_child(|| {
        // Nothing shows how many numbers are gone, so raise the limit until exactly one is left.
        let _limit = (0..).map(|limit| Sysctl::set(TOTAL, limit)).find(|_| create().is_ok());
        assert_eq!(create(), Err(Errno::ENOSPC));
        assert_eq!(inside(User::Classic, || {}), Ok(()));
    });
    in_child(|| assert_eq!(create(), Ok(())));
}

#[test]
fn one_user_cannot_use_up_the_numbers() {
    let limit = Sysctl::set(PER_USER, 3);
    let attempts = |user, expected: [Result<(), Errno>; 4]| {
        in_child(|| {
            become_user(user);
            assert_eq!(expected.map(|_| create()), expected, "for uid {user}");
        });
    };
    attempts(UNSPENT[0], [Ok(()), Ok(()), Ok(()), Err(Errno::ENOSPC)]);
    attempts(UNSPENT[1], [Ok(()), Ok(()), Ok(()), Err(Errno::ENOSPC)]);
    attempts(0, [Ok(()); 4]);
    drop(limit);
    attempts(UNSPENT[0], [Ok(()); 4]);
}

#[test]
fn other_uids_in_a_nested_namespace_draw_on_the_same_allowance() {
    let _limit = Sysctl::set(PER_USER, 2);
    in_child(|| {
        become_user(UNSPENT[2]);
        let outer = inside(ISOLATED, || {
            assert_eq!(create(), Ok(()));
            become_user(77);
            assert_eq!(create(), Err(Errno::ENOSPC));
        });
        assert_eq!(outer, Ok(()));
    });
}
