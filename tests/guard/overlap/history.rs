//! A random history, with the kernel's own account of the live maps as the model.

use fastrand::Rng;
use isons_tests::{Userns, eventually};

use crate::fixture::{Rule, fresh};

type Map = Vec<[u32; 3]>;

fn overlap(a: &Map, b: &Map) -> bool {
    a.iter().any(|[_, start, count]| b.iter().any(|[_, other, len]| *start < other + len && *other < start + count))
}

fn random_map(rng: &mut Rng, base: u32) -> Map {
    let mut map = Map::new();
    for line in 0..rng.choice([1, 1, 1, 2, 3, 7]).unwrap() {
        let longest = 1 << rng.u8(..9);
        let extent = [1000 * line, base + rng.u32(..1500), rng.u32(1..=longest)];
        if !overlap(&map, &vec![extent]) {
            map.push(extent);
        }
    }
    map
}

pub(super) fn random_writes_and_deaths_agree_with_the_maps_that_the_kernel_reports(rule: Rule) {
    let (mut rng, base) = (Rng::with_seed(1), fresh());
    let mut live = Vec::from_iter((0..12).map(|_| Userns::new()));
    let (mut ended, mut seen) = (Vec::new(), [0; 2]);
    for _ in 0..250 {
        let (index, file) = (rng.usize(..live.len()), rng.choice(["uid_map", "gid_map"]).unwrap());
        if !live[index].read(file).is_empty() {
            let dead = std::mem::replace(&mut live[index], Userns::new());
            ended.extend(["uid_map", "gid_map"].map(|file| (file, dead.read(file))));
            continue;
        }
        let map = random_map(&mut rng, base);
        let text: String = map.iter().map(|[inside, outside, count]| format!("{inside} {outside} {count}\n")).collect();
        let write = || live[index].write(file, &text);
        let taken = live.iter().any(|other| overlap(&map, &other.read(file)));
        if taken {
            assert_eq!(write(), rule.overlap(), "{text}");
        } else if ended.iter().any(|(of, dead)| *of == file && overlap(&map, dead)) {
            eventually("a dead namespace's ids were free", || write().is_ok());
        } else {
            assert_eq!(write(), Ok(()), "{text}");
        }
        assert_eq!(live[index].read(file), if taken && rule == Rule::On { Map::new() } else { map });
        seen[usize::from(taken)] += 1;
    }
    assert!(seen.iter().all(|&count| count > 20), "{seen:?}");
}
