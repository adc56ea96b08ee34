//! The boot option and the sysctl.

use std::{env, fs};

use isons_tests::Userns;
use nix::errno::Errno;

use crate::{level, wait_for_frees};

#[test]
fn the_boot_option_sets_a_valid_level_and_ignores_any_other() {
    let expected = env::var("BOOT_LEVEL").unwrap();
    assert_eq!(fs::read_to_string("/proc/sys/kernel/userns_exclusive").unwrap().trim(), expected);

    wait_for_frees(0, 0);
    let verdict = if expected == "2" { Err(Errno::EPERM) } else { Ok(()) };
    let holder = Userns::new();
    holder.map("0 100000 10").unwrap();
    assert_eq!(Userns::new().map("0 100000 10"), verdict);
    assert_eq!(Userns::new().map("0 200000 10\n10 300000 10"), verdict);
}

#[test]
fn ids_shared_before_the_switch_stay_claimed_until_their_last_holder_ends() {
    let _off = level(0);
    let (first, second) = (Userns::new(), Userns::new());
    first.map("0 400000 1000").unwrap();
    second.map("0 400500 10").unwrap();

    let _on = level(1);
    let late = Userns::new();
    drop(first);
    wait_for_frees(0, 2);
    assert_eq!(late.map("0 400000 1000"), Err(Errno::EPERM));
    drop(second);
    wait_for_frees(0, 1);
    assert_eq!(late.map("0 400000 1000"), Ok(()));
}

#[test]
fn a_map_of_340_extents_is_claimed_whole_at_any_switch() {
    let _off = level(0);
    wait_for_frees(0, 0);
    let holder = Userns::new();
    holder.map(&String::from_iter((0..340).map(|n| format!("{n} {} 1\n", 2000 + 2 * n)))).unwrap();
    for on in [1, 2] {
        let _on = level(on);
        for taken in [2000, 2340, 2678] {
            assert_eq!(Userns::new().map(&format!("0 {taken} 1")), Err(Errno::EPERM));
        }
        assert_eq!(Userns::new().map(&format!("0 {} 1", 1999 + 2 * u32::from(on))), Ok(()));
    }
    assert_eq!(Userns::new().map("0 2000 1"), Ok(()));
}
