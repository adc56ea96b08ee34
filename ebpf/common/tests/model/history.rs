//! Random histories of writes, late failures, unseen deaths, lack of memory and restarts, with each verdict checked against
//! a comparison with every sibling.

use std::collections::BTreeMap;

use fastrand::Rng;
use isons_ebpf_common::{CgroupPath, Extent, Ids, Kind, Namespace, Request, Rule, Settings, Usage};

use crate::machine::{Guarded, INITIAL, Machine, Maps, Userns};

const OWNERS: [u32; 3] = [0, 1100, 1300];
/// The one rule of a policy that has rules.
const SHARING_OWNER: u32 = 1100;
const SHARED_UIDS: Ids = Ids { first: 1000, last: 1250 };

pub(crate) const STRICT: Settings = Settings {
    seed: 0,
    bucket_mask: 0,
    max_entries: u32::MAX,
    generation: 1,
    enforce: 1,
    compatible: 0,
    rules: 0,
    max_namespaces: u32::MAX,
    max_user_claims: u32::MAX,
    any_owner: isons_ebpf_common::RuleSet::EMPTY,
};

struct History {
    rng: Rng,
    guard: Guarded,
    settings: Settings,
    /// How often the model allowed an overlap, and forbade one.
    shared: u64,
    forbidden: u64,
    /// How many of the latter came while a map waited for memory.
    while_waiting: u64,
}

impl History {
    fn play(seed: u64, settings: Settings) -> Self {
        let mut machine = Machine::new();
        machine.rules.push(Rule([SHARED_UIDS, Ids::NONE]));
        machine.owner_rules.entry(SHARING_OWNER.into()).or_default().insert(0);
        machine.cgroup_rules.insert(0);
        let guard = Guarded::new(machine, settings);
        let mut history =
            Self { rng: Rng::with_seed(seed), guard, settings, shared: 0, forbidden: 0, while_waiting: 0 };
        history.restart();
        for _ in 0..1500 {
            match history.rng.u8(..100) {
                0 => history.restart(),
                1..4 => history.check_counts(),
                4..20 => history.create(),
                20..50 => history.end(),
                50 => history.guard.machine.starved ^= true,
                51..54 => history.map_own_id(),
                _ => history.write(),
            }
        }
        history
    }

    fn namespaces(&self) -> &BTreeMap<u64, Userns> {
        &self.guard.machine.namespaces
    }

    fn pick(&mut self, wanted: impl Fn(&Self, u64, &Userns) -> bool) -> Option<u64> {
        let found = self.namespaces().iter().filter(|(ns, found)| **ns != INITIAL && wanted(self, **ns, found));
        let found = Vec::from_iter(found.map(|(ns, _)| *ns));
        self.rng.choice(found)
    }

    fn create(&mut self) {
        let nested = self.pick(|_, _, found| !found.dying && found.maps.iter().all(|map| !map.is_empty()));
        let parent = nested.filter(|_| self.rng.bool()).unwrap_or(INITIAL);
        let owner = self.rng.choice(OWNERS).unwrap();
        let cgroup = self.rng.choice(["/a/", "/b/", "/c/"]).unwrap();
        for _ in 0..self.rng.u8(1..3) {
            self.guard.machine.create(parent, owner, cgroup);
        }
    }

    /// First the last reference goes, and some time later the memory.
    fn end(&mut self) {
        let leaf = self.pick(|all, ns, _| all.namespaces().values().all(|child| child.lineage.parent != ns));
        let Some(ns) = leaf else { return };
        let was_dying = std::mem::replace(&mut self.guard.machine.namespaces.get_mut(&ns).unwrap().dying, true);
        if was_dying || self.rng.bool() {
            self.guard.machine.free(ns);
        }
    }

    fn restart(&mut self) {
        let machine = &mut self.guard.machine;
        machine.maps = Maps::default();
        for (&ns, found) in machine.namespaces.iter().filter(|(ns, _)| **ns != INITIAL) {
            let cgroup = CgroupPath::new(found.cgroup.as_bytes());
            let record = Namespace::to_adopt(ns, found.lineage.inode, 0, found.lineage.owner == 0, cgroup);
            machine.maps.requests.push_back(Request { address: ns, record });
        }
        self.guard = Guarded::new(std::mem::replace(machine, Machine::new()), self.settings);
        self.guard.settle();
        // The loader's trial does this.
        let blank = self.guard.machine.create(INITIAL, 0, "/");
        assert!(self.guard.judge(blank, Kind::GID, &[Extent { inside: 0, outside: 0, count: 1 }]));
        self.guard.machine.free(blank);
    }

    fn map_own_id(&mut self) {
        let kind = self.rng.choice([Kind::UID, Kind::GID]).unwrap();
        let unmapped = |found: &Userns| !found.dying && found.lineage.level == 1 && found.maps[kind.index()].is_empty();
        if let Some(ns) = self.pick(|_, _, found| unmapped(found)) {
            self.guard.map_own_id(ns, kind);
        }
    }

    fn write(&mut self) {
        let kind = self.rng.choice([Kind::UID, Kind::GID]).unwrap();
        let Some(ns) = self.pick(|_, _, found| !found.dying && found.maps[kind.index()].is_empty()) else { return };
        let written = self.extents(ns, kind);
        let before = self.guard.machine.totals.events;
        let admitted = self.guard.judge(ns, kind, &written);

        let parent = self.namespaces()[&ns].lineage.parent;
        let down = |extent: &Extent| {
            Some(Extent { outside: self.down(parent, kind, extent.outside, extent.count)?, ..*extent })
        };
        // The kernel refuses ids that the parent lacks, after the guard has had its say.
        let Some(map) = written.iter().map(down).collect::<Option<Vec<_>>>() else { return assert!(admitted) };
        let overlaps = self.overlaps(ns, kind, &map);
        let forbidden = overlaps.contains(&false);
        assert_eq!(admitted, !forbidden || self.settings.enforce == 0, "{map:?}");
        assert_eq!(self.guard.machine.totals.events != before, forbidden, "{map:?}");
        self.forbidden += u64::from(forbidden);
        let waits = self.guard.machine.maps.records.values().any(|record| record.waiting != [0; 2]);
        self.while_waiting += u64::from(forbidden && waits);
        self.shared += u64::from(!forbidden && !overlaps.is_empty());

        let fails_late = self.rng.u8(..8) == 0;
        if admitted && !fails_late {
            self.guard.machine.namespaces.get_mut(&ns).unwrap().maps[kind.index()] = map;
        }
    }

    /// In the parent's ids, which most of them are within.
    fn extents(&mut self, ns: u64, kind: Kind) -> Vec<Extent> {
        let lineage = self.namespaces()[&ns].lineage;
        let above = &self.guard.machine.namespaces[&lineage.parent].maps[kind.index()];
        let window = if lineage.level == 1 { 1000..1400 } else { 0..above.iter().map(|extent| extent.count).sum() };
        let mut extents: Vec<Extent> = Vec::new();
        for _ in 0..self.rng.choice([1, 1, 1, 2, 3, 7]).unwrap() {
            let inside = extents.iter().map(|extent| extent.count).sum();
            let outside = self.rng.u32(window.clone());
            let new = match self.rng.u8(..8) {
                0 => Extent { inside, outside: lineage.own[0], count: self.rng.u32(1..3) },
                1 => Extent { inside, outside: inside, count: 1 },
                _ => Extent { inside, outside, count: self.rng.u32(1..=1 + window.len() as u32 / 5) },
            };
            if extents.iter().all(|other| common(other, &new).is_none()) {
                extents.push(new);
            }
        }
        extents
    }

    fn down(&self, ns: u64, kind: Kind, first: u32, count: u32) -> Option<u32> {
        let mut map = self.namespaces()[&ns].maps[kind.index()].iter();
        let extent = map.find(|extent| first >= extent.inside && first + count <= extent.inside + extent.count)?;
        Some(first - extent.inside + extent.outside)
    }

    /// For each overlap with a live sibling, whether the policy allows it.
    fn overlaps(&self, ns: u64, kind: Kind, map: &[Extent]) -> Vec<bool> {
        let subject = &self.namespaces()[&ns];
        let parent = subject.lineage.parent;
        let owner = subject.lineage.owner;
        let is_identity =
            |extent: &Extent| extent.count == 1 && self.down(parent, kind, extent.inside, 1) == Some(extent.outside);
        let mut verdicts = Vec::new();
        for holder in self.namespaces().values().filter(|other| !other.dying && other.lineage.parent == parent) {
            for (wanted, held) in
                claims(subject, map).flat_map(|a| claims(holder, &holder.maps[kind.index()]).map(move |b| (a, b)))
            {
                let Some((first, last)) = common(wanted, held) else { continue };
                let compatible = (is_identity(wanted) && is_identity(held))
                    || subject.cgroup == holder.cgroup
                    || (owner != 0 && owner == subject.lineage.parent_owner);
                let by_rule = owner == SHARING_OWNER.into()
                    && kind == Kind::UID
                    && SHARED_UIDS.first <= first
                    && last <= SHARED_UIDS.last;
                let allowed = (self.settings.compatible != 0 && compatible) || (self.settings.rules != 0 && by_rule);
                verdicts.push(owner == holder.lineage.owner && allowed);
            }
        }
        verdicts
    }

    fn check_counts(&mut self) {
        while let Some(ns) = self.pick(|_, _, found| found.dying) {
            self.guard.machine.free(ns);
        }
        self.guard.machine.starved = false;
        self.guard.settle();
        let count = |found: &Userns| found.maps.iter().map(|map| claims(found, map).count() as u64).sum();
        let counts: Vec<u64> = self.namespaces().values().skip(1).map(count).filter(|&count| count != 0).collect();
        let Usage { namespaces, claims, entries, .. } = self.guard.usage;
        assert_eq!((namespaces, claims), (counts.len() as u64, counts.iter().sum()));
        assert_eq!(
            (entries, self.guard.machine.maps.records.len()),
            (self.guard.machine.maps.heap.used.into(), counts.len())
        );
    }

    fn end_all(&mut self) {
        while let Some(ns) = self.pick(|_, _, _| true) {
            self.guard.machine.free(ns);
        }
        self.check_counts();
        let Maps { heap, pages, buckets, .. } = &self.guard.machine.maps;
        assert!(heap.used == 0 && pages.len() <= 4 && buckets.values().all(|&first| first == 0));
    }
}

fn claims<'a>(holder: &Userns, map: &'a [Extent]) -> impl Iterator<Item = &'a Extent> + use<'a> {
    let own = holder.lineage.own[0];
    map.iter().filter(move |extent| (extent.outside, extent.count) != (own, 1))
}

fn common(a: &Extent, b: &Extent) -> Option<(u32, u32)> {
    let first = a.outside.max(b.outside);
    let end = (a.outside + a.count).min(b.outside + b.count);
    (first < end).then(|| (first, end - 1))
}

/// How many writes the policy let overlap.
fn check(settings: Settings) -> u64 {
    let mut shared = 0;
    let mut forbidden = 0;
    let mut while_waiting = 0;
    for seed in 0..12 {
        let mut history = History::play(seed, settings);
        history.end_all();
        let totals = history.guard.machine.totals;
        let expected = if settings.enforce == 0 { (history.forbidden, 0) } else { (0, history.forbidden) };
        assert_eq!(((totals.audited, totals.refused), totals.shared), (expected, history.shared), "seed {seed}");
        (shared, forbidden) = (shared + history.shared, forbidden + history.forbidden);
        while_waiting += history.while_waiting;
    }
    assert!(
        forbidden > 500 && while_waiting > 20,
        "only {forbidden} overlaps were tried, {while_waiting} without memory"
    );
    shared
}

#[test]
fn the_strict_policy_refuses_exactly_the_overlaps_between_siblings() {
    assert_eq!(check(STRICT), 0);
}

#[test]
fn audit_mode_reports_exactly_what_enforce_mode_would_refuse() {
    assert_eq!(check(Settings { enforce: 0, ..STRICT }), 0);
}

#[test]
fn the_compatible_policy_allows_exactly_its_shapes() {
    assert!(check(Settings { compatible: 1, ..STRICT }) > 50);
}

#[test]
fn a_rule_allows_exactly_its_owners_and_ids() {
    assert!(check(Settings { rules: 1, ..STRICT }) > 5);
}
