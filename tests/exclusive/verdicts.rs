//! The guard and exclusive mode implement one rule twice. Each is the other's model here.

use std::io::{self, Read, Write};

use fastrand::Rng;
use isons_tests::{Userns, become_user, in_child, isons};
use nix::errno::Errno;

use crate::{level, wait_for_frees};

/// Owners of top-level namespaces. All but root lie among the ids that the maps compete for.
const OWNERS: [u32; 3] = [0, 1100, 1300];

struct Node {
    namespace: Userns,
    /// An index into [`World::nodes`].
    parent: Option<usize>,
    /// In the parent's ids.
    owner: u32,
    /// The host user whose limit the namespace counts against.
    payer: u32,
    /// How many uids and gids it maps, from 0 upwards.
    sizes: [u32; 2],
}

/// One write to a map, and the answer.
#[derive(Debug, PartialEq)]
struct Verdict {
    node: usize,
    nested: bool,
    file: &'static str,
    text: String,
    result: Result<(), Errno>,
}

/// A random history of namespaces, which only the seed and the verdicts so far decide.
struct World {
    rng: Rng,
    nodes: Vec<Option<Node>>,
    verdicts: Vec<Verdict>,
}

impl World {
    fn play(seed: u64, steps: usize) -> Vec<Verdict> {
        OWNERS.into_iter().for_each(|owner| wait_for_frees(owner, 0));
        let mut world = Self { rng: Rng::with_seed(seed), nodes: Vec::new(), verdicts: Vec::new() };
        for _ in 0..steps {
            match world.rng.u8(..10) {
                0 | 1 => world.create(),
                2 => world.end(),
                _ => world.write(),
            }
        }
        world.verdicts
    }

    fn node(&self, index: usize) -> &Node {
        self.nodes[index].as_ref().expect("a live node")
    }

    fn matching(&self, wanted: impl Fn(usize, &Node) -> bool) -> Vec<usize> {
        let live = self.nodes.iter().enumerate().filter_map(|(index, node)| Some((index, node.as_ref()?)));
        live.filter(|&(index, node)| wanted(index, node)).map(|(index, _)| index).collect()
    }

    fn create(&mut self) {
        // The oldest that can be parents, so that nested namespaces have siblings to meet.
        let parents = self.matching(|_, node| node.sizes.iter().all(|&size| size > 4));
        let parent = self.rng.choice(parents.into_iter().take(2)).filter(|_| self.rng.bool());
        let owner = if parent.is_some() { self.rng.u32(..4) } else { self.rng.choice(OWNERS).expect("an owner") };
        let above = parent.map(|index| self.node(index));
        let namespace = Userns::after(|| {
            above.inspect(|above| above.namespace.enter());
            become_user(owner);
        });
        let payer = above.map_or(owner, |above| above.payer);
        self.nodes.push(Some(Node { namespace, parent, owner, payer, sizes: [0; 2] }));
    }

    fn end(&mut self) {
        let leaves = self.matching(|index, _| self.matching(|_, node| node.parent == Some(index)).is_empty());
        let Some(index) = self.rng.choice(leaves) else { return };
        let payer = self.node(index).payer;
        self.nodes[index] = None;
        wait_for_frees(payer, self.matching(|_, node| node.payer == payer).len());
    }

    fn write(&mut self) {
        let kind = self.rng.usize(..2);
        let Some(index) = self.rng.choice(self.matching(|_, node| node.sizes[kind] == 0)) else { return };
        let (text, size) = self.map_text(index, kind);
        let file = ["uid_map", "gid_map"][kind];
        let node = self.node(index);
        let result = match node.parent {
            None => node.namespace.write(file, &text),
            Some(parent) => from_inside(&self.node(parent).namespace, || node.namespace.write(file, &text)),
        };
        self.verdicts.push(Verdict { node: index, nested: node.parent.is_some(), file, text, result });
        if result.is_ok() {
            self.nodes[index].as_mut().expect("a live node").sizes[kind] = size;
        }
    }

    /// A map that is often in conflict and sometimes malformed, and the number of ids in it.
    fn map_text(&mut self, index: usize, kind: usize) -> (String, u32) {
        let &Node { parent, owner, .. } = self.node(index);
        let window = parent.map_or(1000..1400, |parent| 0..self.node(parent).sizes[kind]);
        let lines = self.rng.choice([1, 1, 1, 1, 2, 2, 3, 7]).expect("a length");
        let longest = (window.len() as u32 / 4 / lines).max(2);
        let (mut text, mut size) = (String::new(), 0);
        for _ in 0..lines {
            let (start, count) = match self.rng.u8(..10) {
                0 => (owner, 1),
                1 => (owner, 2),
                2 => (self.rng.u32(window.clone()), 1),
                _ => (self.rng.u32(window.clone()), self.rng.u32(1..=longest)),
            };
            text += &match self.rng.u8(..24) {
                0 => format!("{size} {start} {count} x\n"),
                1 => format!("\t{size}\x0b00{start}  {count}\r\n"),
                2 => format!("{size} {} {count}\n", u64::from(start) + (1 << 32)),
                _ => format!("{size} {start} {count}\n"),
            };
            size += count;
        }
        (text, size)
    }
}

/// Only a process of the parent namespace may write a nested map.
fn from_inside(namespace: &Userns, write: impl FnOnce() -> Result<(), Errno>) -> Result<(), Errno> {
    let (mut reader, mut writer) = io::pipe().expect("a pipe");
    in_child(|| {
        namespace.enter();
        writer.write_all(&[write().err().map_or(0, |errno| errno as u8)]).expect("the pipe takes a byte");
    });
    let mut errno = [0];
    reader.read_exact(&mut errno).expect("the child answered");
    if errno == [0] { Ok(()) } else { Err(Errno::from_raw(errno[0].into())) }
}

/// The strict guard, which stops when this is dropped.
struct Guard;

impl Guard {
    fn start() -> Self {
        isons(&["guard", "start", "--policy", "strict"]).ok();
        Self
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        isons(&["guard", "stop"]).ok();
    }
}

fn compare(seeds: std::ops::Range<u64>, steps: usize) {
    let _off = level(0);
    let play = || Vec::from_iter(seeds.clone().flat_map(|seed| World::play(seed, steps)));
    let guard = (Guard::start(), play()).1;
    let exclusive = (level(1), play()).1;
    for (by_guard, by_kernel) in guard.iter().zip(&exclusive) {
        assert_eq!(by_guard, by_kernel);
    }
    assert_eq!(guard.len(), exclusive.len());

    for nested in [false, true] {
        for result in [Ok(()), Err(Errno::EPERM), Err(Errno::EINVAL)] {
            let seen = guard.iter().any(|verdict| verdict.nested == nested && verdict.result == result);
            assert!(seen, "no write with nested = {nested} got {result:?}");
        }
    }
    // With neither in force, the same history parts ways where the rule first refuses.
    let unjudged = World::play(seeds.start, steps);
    let (judged, unjudged) =
        guard.iter().zip(&unjudged).find(|(judged, unjudged)| judged != unjudged).expect("the rule made a difference");
    assert_eq!((judged.result, unjudged.result), (Err(Errno::EPERM), Ok(())));
}

#[test]
fn the_guard_and_exclusive_mode_give_the_same_verdicts() {
    compare(0..2, 300);
}

#[test]
#[ignore = "slow: 20,000 steps under each"]
fn the_verdicts_stay_the_same_over_long_histories() {
    compare(100..120, 1000);
}
