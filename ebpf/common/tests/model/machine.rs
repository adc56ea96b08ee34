//! A kernel and its maps, in memory.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::ControlFlow;

use isons_ebpf_common::index::{Entry, Key};
use isons_ebpf_common::*;

/// The address of the initial namespace.
pub(crate) const INITIAL: u64 = 1;

#[derive(Clone, Default)]
pub(crate) struct Userns {
    pub(crate) lineage: Lineage,
    /// In the kernel's ids.
    pub(crate) maps: [Vec<Extent>; 2],
    /// Nothing refers to it, but it has not been freed yet.
    pub(crate) dying: bool,
    /// Of whoever writes its maps.
    pub(crate) cgroup: &'static str,
}

#[derive(Default)]
pub(crate) struct Maps {
    pub(crate) records: HashMap<u64, Namespace>,
    pub(crate) index: HashMap<Key, Entry>,
    pub(crate) index_capacity: Option<usize>,
    pub(crate) accounts: HashMap<u64, u32>,
    pub(crate) notes: VecDeque<u64>,
    pub(crate) lookups: u64,
}

#[derive(Default)]
pub(crate) struct Machine {
    pub(crate) namespaces: BTreeMap<u64, Userns>,
    pub(crate) maps: Maps,
    pub(crate) rules: Vec<Rule>,
    pub(crate) owner_rules: HashMap<u64, RuleSet>,
    pub(crate) cgroup_rules: RuleSet,
    pub(crate) lanes: HashMap<u32, u64>,
    pub(crate) events: HashMap<EventKey, Event>,
    text: Vec<u8>,
    inodes: u32,
}

impl Machine {
    pub(crate) fn new() -> Self {
        let all = vec![Extent { inside: 0, outside: 0, count: u32::MAX }];
        let initial = Userns { maps: [all.clone(), all], ..Userns::default() };
        Self { namespaces: [(INITIAL, initial)].into(), ..Self::default() }
    }

    /// Takes the lowest free address, so that addresses are reused as in a slab.
    pub(crate) fn create(&mut self, parent: u64, owner: u32, cgroup: &'static str) -> u64 {
        let address = (INITIAL..).find(|address| !self.namespaces.contains_key(address)).unwrap();
        let above = self.namespaces[&parent].lineage;
        self.inodes += 1;
        let (top_owner, top_inode) =
            if parent == INITIAL { (owner, self.inodes) } else { (above.top_owner, above.top_inode) };
        let lineage = Lineage {
            parent,
            owner: owner.into(),
            parent_owner: above.owner,
            own: [owner; 2],
            inode: self.inodes,
            level: above.level + 1,
            top_owner,
            top_inode,
        };
        self.namespaces.insert(address, Userns { lineage, cgroup, ..Userns::default() });
        address
    }

    pub(crate) fn free(&mut self, ns: u64) {
        self.namespaces.remove(&ns);
        if let Some(record) = self.maps.records.get_mut(&ns) {
            record.died = ns;
            self.maps.notes.push_back(ns);
        }
    }
}

/// One generation of the guard, on a machine.
pub(crate) struct Guarded {
    pub(crate) machine: Machine,
    pub(crate) work: Box<Work>,
    pub(crate) usage: Usage,
    pub(crate) totals: Totals,
}

impl Guarded {
    pub(crate) fn new(machine: Machine, settings: Settings) -> Self {
        Self { machine, work: Work::new(settings).into(), usage: Usage::default(), totals: Totals::default() }
    }

    /// Asks for a verdict. The map is not installed.
    pub(crate) fn judge(&mut self, ns: u64, kind: Kind, text: &str) -> bool {
        self.machine.text = text.into();
        self.work.write = Write { file: ns, text: 1, len: text.len() as u32, kind, ..Write::default() };
        self.work.target = ns;
        let Self { machine, work, usage, totals } = self;
        Guard { host: machine, work, usage, totals }.admit(true)
    }

    /// As the loader does, with a write that claims nothing.
    pub(crate) fn settle(&mut self) {
        let blank = self.machine.create(INITIAL, 0, "/");
        assert!(self.judge(blank, Kind::GID, "0 0 1"));
        self.machine.free(blank);
    }
}

impl Host for &mut Machine {
    fn repeat<S>(times: u32, state: &mut S, step: impl Fn(&mut S, u32) -> ControlFlow<()>) {
        let _ = (0..times).try_for_each(|index| step(state, index));
    }
}

impl Kernel for &mut Machine {
    fn is_alive(&self, ns: u64, inode: u32) -> bool {
        self.namespaces.get(&ns).is_some_and(|found| !found.dying && found.lineage.inode == inode)
    }

    fn is_mapped(&self, ns: u64, kind: Kind) -> bool {
        // Freed memory may read as anything.
        self.namespaces.get(&ns).is_none_or(|found| !found.maps[kind.index()].is_empty())
    }

    fn read_map(&self, ns: u64, kind: Kind, map: &mut Map) {
        let extents = &self.namespaces[&ns].maps[kind.index()];
        map.len = extents.len() as u32;
        map.extents[..extents.len()].copy_from_slice(extents);
    }

    fn read_lineage(&self, ns: u64, lineage: &mut Lineage) {
        *lineage = self.namespaces[&ns].lineage;
    }

    fn read_text(&self, _: &Write, text: &mut [u8; 4096]) -> bool {
        text[..self.text.len()].copy_from_slice(&self.text);
        true
    }

    fn read_origin(&self, write: &Write, namespace: &mut Namespace) {
        let target = &self.namespaces[&write.file];
        namespace.by_root = (target.lineage.owner == 0).into();
        namespace.cgroup = CgroupPath::new(target.cgroup.as_bytes());
    }

    fn process_exists(&self, _: u64, _: u32) -> bool {
        true
    }

    fn read_writer(&self, _: &mut Writer) {}

    fn now(&self) -> u64 {
        0
    }
}

impl Tables for &mut Machine {
    fn namespace(&mut self, ns: &u64) -> Option<&mut Namespace> {
        self.maps.records.get_mut(ns)
    }

    fn add_namespace(&mut self, ns: &u64, namespace: &Namespace) -> bool {
        self.maps.records.insert(*ns, *namespace);
        true
    }

    fn remove_namespace(&mut self, ns: &u64) {
        self.maps.records.remove(ns);
    }

    fn entry(&mut self, key: &Key) -> Option<&mut Entry> {
        self.maps.lookups += 1;
        self.maps.index.get_mut(key)
    }

    fn add_entry(&mut self, key: &Key, entry: &Entry) -> bool {
        let Maps { index, index_capacity, .. } = &mut self.maps;
        let fits = index_capacity.is_none_or(|most| index.len() < most) && !index.contains_key(key);
        fits && index.insert(*key, *entry).is_none()
    }

    fn remove_entry(&mut self, key: &Key) -> bool {
        self.maps.index.remove(key).is_some()
    }

    fn balance(&mut self, account: &u64) -> Option<&mut u32> {
        self.maps.accounts.get_mut(account)
    }

    fn open_account(&mut self, account: &u64) -> bool {
        self.maps.accounts.insert(*account, 0).is_none()
    }

    fn close_account(&mut self, account: &u64) {
        self.maps.accounts.remove(account);
    }

    fn take_note(&mut self, ns: &mut u64) -> bool {
        self.maps.notes.pop_front().map(|note| *ns = note).is_some()
    }

    fn rule(&self, index: u32) -> Option<&Rule> {
        self.rules.get(index as usize)
    }

    fn rules_of_owner(&self, owner: &u64) -> Option<&RuleSet> {
        self.owner_rules.get(owner)
    }

    fn rules_of_cgroup(&self, _: &CgroupPath) -> Option<&RuleSet> {
        Some(&self.cgroup_rules)
    }

    fn lane(&mut self, lane: &u32) -> Option<&mut u64> {
        Some(self.lanes.entry(*lane).or_default())
    }

    fn put_event(&mut self, key: &EventKey, event: &Event) -> bool {
        self.events.insert(*key, *event);
        true
    }
}
