//! The kernel takes every map that isons prints, and would not take those that it refuses.

use std::fs;

use fastrand::Rng;
use isons_tests::{Userns, add_user, become_user, in_child};
use nix::errno::Errno;

use crate::{isons, set_subid};

const ROUNDS: usize = 24;

fn numbers(text: &str) -> Vec<[u32; 3]> {
    text.split_whitespace().map(|word| word.parse().unwrap()).collect::<Vec<_>>().as_chunks().0.to_vec()
}

/// If `arguments` print a map, checks that the kernel installs just that.
fn prints_a_valid_map(arguments: &str) -> bool {
    let ran = isons(arguments);
    assert!(ran.status <= 1, "{ran:?}");
    if ran.status == 0 {
        let namespace = Userns::new();
        assert_eq!(namespace.write("uid_map", &ran.stdout), Ok(()), "{ran:?}");
        assert_eq!(namespace.read("uid_map"), numbers(&ran.stdout));
    }
    ran.status == 0
}

/// Near the bottom, the middle or the very top of the id space.
fn id(rng: &mut Rng) -> u32 {
    [0, 100_000, u32::MAX - 70_000][rng.usize(..3)] + rng.u32(..70_000)
}

#[test]
fn every_composed_map_is_installed() {
    let mut rng = Rng::with_seed(1);
    let printed = (0..ROUNDS).filter(|_| {
        let lines = [0, 2, 6, 40, 110, 200][rng.usize(..6)];
        let line = |_| {
            let (host, container, span) = (u64::from(id(&mut rng)), u64::from(id(&mut rng)), rng.u64(..3));
            format!("both {host}-{} {container}-{}\n", host + span, container + span)
        };
        fs::write("/tmp/raw", (0..lines).map(line).collect::<String>()).unwrap();
        let base = [100_000, 1_000_000, u32::MAX - 65_536][rng.usize(..3)];
        prints_a_valid_map(&format!("map compose --base {base}:65536 --raw /tmp/raw --kind uid"))
    });
    assert!((ROUNDS / 4..ROUNDS).contains(&printed.count()));
}

#[test]
fn every_fakeroot_map_is_installed() {
    add_user("alice", 1000);
    let mut rng = Rng::with_seed(2);
    let printed = (0..ROUNDS).filter(|_| {
        let (entries, most) = [(2, 90_000), (9, 60_000), (200, 1500)][rng.usize(..3)];
        set_subid((0..entries).map(|_| format!("alice:{}:{}\n", id(&mut rng), rng.u32(..most))).collect::<String>());
        prints_a_valid_map("map fakeroot alice --kind uid")
    });
    assert!(printed.count() >= ROUNDS / 2);
}

#[test]
fn isons_and_the_kernel_draw_the_limits_at_the_same_place() {
    let short = |count: u32| (1..count).map(|n| [n, n]).collect::<Vec<_>>();
    // 4,095 bytes with the base's own line if `last` has four digits, and 4,096 if it has five.
    let long = |last: u32| {
        let wide = (0..169).map(|n| [4_000_000_000 + n; 2]);
        [[1, 4_100_000], [10, 100]].into_iter().chain([[2000, last]]).chain(wide).collect::<Vec<_>>()
    };
    for (pairs, accepted) in [(short(340), true), (short(341), false), (long(2000), true), (long(20_000), false)] {
        let raw: String = pairs.iter().map(|[inside, outside]| format!("uid {outside} {inside}\n")).collect();
        fs::write("/tmp/raw", raw).unwrap();
        assert_eq!(prints_a_valid_map("map compose --base 0:1 --raw /tmp/raw --kind uid"), accepted);
        let lines = [[0, 0]].iter().chain(&pairs).map(|[inside, outside]| format!("{inside} {outside} 1\n"));
        assert_eq!(Userns::new().write("uid_map", lines.collect::<String>()).is_ok(), accepted);
    }
}

#[test]
fn a_nested_map_is_installed_only_once_it_is_split() {
    let parent = Userns::new();
    parent.map("0 1000 1\n1 100000 999\n1000 300000 64536\n").unwrap();
    let whole = isons("map compose --base 0:65536 --kind uid").ok();
    let split = isons(&format!("map compose --base 0:65536 --kind uid --parent {}", parent.path("uid_map"))).ok();
    let child = parent.child();
    in_child(|| {
        parent.enter();
        become_user(0);
        assert_eq!(child.write("uid_map", &whole), Err(Errno::EPERM));
        assert_eq!(child.write("uid_map", &split), Ok(()));
    });
}
