//! Asking the kernel for a free range.

use std::collections::BTreeSet;

use isons_tests::{Userns, in_child};
use nix::errno::Errno;

use crate::{level, wait_for_frees};

fn ask(namespace: &Userns, count: u32) -> Result<u32, Errno> {
    namespace.write("uid_map", format!("0 4294967295 {count}"))?;
    let map = namespace.read("uid_map");
    assert!(matches!(map[..], [[0, _, got]] if got == count), "{map:?}");
    Ok(map[0][1])
}

#[test]
fn random_ranges_fill_the_id_space_without_waste_or_overlap() {
    const SIZE: u32 = 100_000_000;
    for on in [1, 2] {
        let _on = level(on);
        wait_for_frees(0, 0);
        let holders = [(); 42].map(|()| Userns::new());
        let mut starts = holders.each_ref().map(|holder| ask(holder, SIZE).unwrap());
        assert_eq!(ask(&Userns::new(), SIZE), Err(Errno::ENOSPC));

        assert!(!starts.is_sorted());
        starts.sort_unstable();
        assert_eq!(starts, std::array::from_fn(|n| 65_536 + n as u32 * SIZE));
    }
}

#[test]
fn the_only_gap_is_found_wherever_it_lies() {
    let _on = level(1);
    wait_for_frees(0, 0);
    let holder = Userns::new();
    holder.write("uid_map", "0 65536 1000000007\n2000000000 1000165543 2000000000").unwrap();
    let rest = Userns::new();
    rest.write("uid_map", "0 3000165543 1294801752").unwrap();

    let late = Userns::new();
    assert_eq!(ask(&late, 100_001), Err(Errno::ENOSPC));
    assert_eq!(ask(&late, 100_000), Ok(1_000_065_543));
}

#[test]
fn a_nested_range_lies_in_one_extent_and_spares_root_and_the_owner() {
    let _on = level(1);
    wait_for_frees(0, 0);
    let parent = Userns::new();
    parent.map("0 700000 4\n4 800000 2").unwrap();
    let owned_by_2 = || {
        Userns::after(|| {
            parent.enter();
            isons_tests::become_user(2);
        })
    };
    let children = [(); 5].map(|()| owned_by_2());
    in_child(|| {
        parent.enter();
        assert_eq!(ask(&children[0], 3), Err(Errno::ENOSPC));
        let given = BTreeSet::from_iter(children[..4].iter().map(|child| ask(child, 1).unwrap()));
        assert_eq!(given, [1, 3, 4, 5].into());
        assert_eq!(ask(&children[4], 1), Err(Errno::ENOSPC));
    });
}

#[test]
fn with_the_mode_off_the_request_is_malformed() {
    let _off = level(0);
    assert_eq!(ask(&Userns::new(), 65_536), Err(Errno::EINVAL));
}
