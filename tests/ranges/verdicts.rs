//! `map check` agrees with the kernel and with `newuidmap`, on seeded random maps.

use std::collections::BTreeSet;
use std::fs;

use fastrand::Rng;
use isons_tests::{Userns, add_user, become_user, in_child};

use crate::shadow::apply_as;
use crate::{debian, isons, set_subid};

const ALICE: u32 = 1500;
const TOP: u64 = u32::MAX as u64;

/// Mostly a few short extents near the entries of [`subid`]. Each tenth map is at the kernel's limits, and the next at
/// the top of the id space.
fn extents(rng: &mut Rng, seed: u64, own: u32) -> BTreeSet<[u64; 3]> {
    let step = seed / 10 % 4;
    match seed % 10 {
        0 => {
            let (count, from) = [(340, 0), (341, 0), (323, 100_000), (324, 100_000)][step as usize];
            (0..count).map(|n| [n, from + n, 1]).collect()
        }
        1 => [if rng.bool() { [TOP - 2, 100_020, step] } else { [0, TOP - 2, step] }].into(),
        _ => {
            let extent = |n: u64| match rng.u8(..5) {
                0 => [n * 7, own.into(), rng.u64(3..8) / 3],
                _ => [n * 7 + rng.u64(..3), 100_000 + n * 10 + rng.u64(..8), rng.u64(1..8)],
            };
            (0..3).map(extent).collect()
        }
    }
}

/// Entries under each spelling of the owner, of which some are another's, disabled, or lost on shadow.
fn subid(rng: &mut Rng, name: &str, uid: u32) -> String {
    let line = |_| {
        let owner = [name, name, name, &uid.to_string(), &format!("!{name}"), "other"][rng.usize(..6)].to_owned();
        let end = ["\n", "\n", "\n", "\n", " \n", "\r\n"][rng.usize(..6)];
        format!("{owner}:{}:{}{end}", 99_970 + rng.u32(..50), rng.u32(15..70))
    };
    (0..5).map(line).collect::<String>() + &format!("{name}:{}:3\n", TOP - 3)
}

fn compare(rounds: u64) {
    debian::enter();
    add_user("alice", ALICE);
    let (mut accepted, mut codes) = (0, BTreeSet::new());
    for seed in 0..rounds {
        let mut rng = Rng::with_seed(seed);
        let (name, own) = [("alice", ALICE), ("alice", ALICE), ("root", 0)][rng.usize(..3)];
        let (kind, subid) = (["uid", "gid"][rng.usize(..2)], subid(&mut rng, name, own));
        let lines =
            Vec::from_iter(extents(&mut rng, seed, own).iter().map(|[a, b, count]| format!("{a} {b} {count}\n")));
        fs::write("/tmp/map", lines.iter().map(|line| format!("{kind} {line}")).collect::<String>()).unwrap();
        set_subid(&subid);

        let check = isons(&format!("map check @/tmp/map --user {name} --json"));
        let report: serde_json::Value = serde_json::from_str(&check.stdout).unwrap();
        let found = report["faults"].as_array().unwrap().iter().map(|fault| fault["code"].as_str().unwrap().to_owned());
        let (found, text) = (BTreeSet::from_iter(found), lines.concat());
        let helper = || apply_as(own, &format!("new{kind}map"), &text).status == 0;
        let kernel = Userns::new().write(&format!("{kind}_map"), &text).is_ok();
        assert_eq!(found.iter().all(|code| code == "not-delegated"), kernel, "seed {seed}: {text}{report}");
        assert_eq!(check.status == 0, helper(), "seed {seed}: {subid}{text}{report}");
        if kernel && check.status != 0 {
            let added = report["add"][format!("sub{kind}")].as_array().unwrap().iter();
            set_subid(added.fold(subid, |subid, line| subid + line.as_str().unwrap() + "\n"));
            assert!(helper(), "seed {seed}: the lines to add are not enough: {report}");
        }
        accepted += u64::from(check.status == 0);
        codes.extend(found);
    }
    assert!(accepted >= rounds / 10, "only {accepted} maps were valid");
    assert_eq!(Vec::from_iter(codes), ["empty", "not-delegated", "overlap", "past-32-bits", "too-long", "too-many"]);
}

#[test]
fn on_some_random_maps() {
    compare(40);
}

#[test]
#[ignore = "slow: 400 maps"]
fn on_many_random_maps() {
    compare(400);
}

#[test]
fn in_a_namespace_a_map_has_to_fit_that_namespaces_own() {
    debian::enter();
    set_subid("root:0:4294967295\n");
    let parent = Userns::new();
    parent.map("0 700000 10\n10 800000 10\n").unwrap();
    for (outside, count, cause) in
        [(10, 10, "no faults"), (9, 2, "spans two lines"), (19, 2, "uid 20, which this namespace lacks")]
    {
        let child = parent.child();
        in_child(|| {
            parent.enter();
            become_user(0);
            let check = isons(&format!("map check u:0:{outside}:{count}"));
            assert!(check.stdout.contains(cause), "{check:?}");
            assert_eq!(child.write("uid_map", format!("0 {outside} {count}")).is_ok(), check.status == 0);
        });
    }
}
