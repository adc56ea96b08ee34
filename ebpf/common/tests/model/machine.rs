//! A kernel and its maps, in memory.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::ControlFlow;

use isons_ebpf_common::table::{Heap, Memory, Page, SlotNumber};
use isons_ebpf_common::*;

/// The address of the initial namespace.
pub(crate) const INITIAL: u64 = 1;
/// Of Linux 6.1, and of 6.12 and later.
pub(crate) const LAYOUTS: [MapLayout; 2] =
    [MapLayout { len: 0, inline: 2, forward: 2 }, MapLayout { len: 15, inline: 0, forward: 0 }];
const STACK_BASE: u64 = 0xffff_c900_0000_4000;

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
    pub(crate) record_list: HashMap<u32, u64>,
    pub(crate) heap: Heap,
    pub(crate) buckets: HashMap<u32, SlotNumber>,
    pub(crate) pages: HashMap<u32, Page>,
    pub(crate) requests: VecDeque<Request>,
    pub(crate) request_stamp: u64,
    pub(crate) lookups: u64,
}

pub(crate) struct Machine {
    pub(crate) namespaces: BTreeMap<u64, Userns>,
    pub(crate) maps: Maps,
    pub(crate) rules: Vec<Rule>,
    pub(crate) owner_rules: HashMap<u64, RuleSet>,
    pub(crate) cgroup_rules: RuleSet,
    pub(crate) totals: Totals,
    pub(crate) lanes: HashMap<u32, u64>,
    pub(crate) events: HashMap<EventKey, Event>,
    /// Whether the kernel has no page to give.
    pub(crate) starved: bool,
    /// How many buckets the table has, less one. Few make long chains.
    pub(crate) bucket_mask: u32,
    pub(crate) layout: MapLayout,
    /// Where on the stack the kernel parses a map, in words.
    pub(crate) map_place: usize,
    pub(crate) written: Vec<Extent>,
}

impl Machine {
    pub(crate) fn new() -> Self {
        let all = vec![Extent { inside: 0, outside: 0, count: u32::MAX }];
        let initial = Userns { maps: [all.clone(), all], ..Userns::default() };
        Self {
            namespaces: [(INITIAL, initial)].into(),
            maps: Maps::default(),
            rules: Vec::new(),
            owner_rules: HashMap::new(),
            cgroup_rules: RuleSet::EMPTY,
            totals: Totals::default(),
            lanes: HashMap::new(),
            events: HashMap::new(),
            starved: false,
            bucket_mask: 0x1ff,
            layout: LAYOUTS[1],
            map_place: 56,
            written: Vec::new(),
        }
    }

    /// Takes the lowest free address, and an inode that follows from it, so that both are reused at once.
    pub(crate) fn create(&mut self, parent: u64, owner: u32, cgroup: &'static str) -> u64 {
        let address = (INITIAL..).find(|address| !self.namespaces.contains_key(address)).unwrap();
        let above = self.namespaces[&parent].lineage;
        let inode = 1000 + address as u32;
        let (top_owner, top_inode) =
            if parent == INITIAL { (owner, inode) } else { (above.top_owner, above.top_inode) };
        let lineage = Lineage {
            parent,
            owner: owner.into(),
            parent_owner: above.owner,
            own: [owner; 2],
            inode,
            level: above.level + 1,
            top_owner,
            top_inode,
        };
        self.namespaces.insert(address, Userns { lineage, cgroup, ..Userns::default() });
        address
    }

    pub(crate) fn free(&mut self, ns: u64) {
        self.namespaces.remove(&ns);
    }

    /// The stack with `extents` parsed so far. Below the map is the parser's own copy of the last extent, and beside
    /// that are a pointer and, further off, what an earlier write left.
    fn stack(&self, extents: &[Extent]) -> [u32; 2048] {
        let mut words = [0xffff_8880; 2048];
        words[20..36].copy_from_slice(&[0, 100, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]);
        let at = self.map_place;
        let MapLayout { len, inline, forward } = self.layout;
        words[at - 4..at + 18].fill(0);
        let flat = Vec::from_iter(extents.iter().flat_map(|extent| [extent.inside, extent.outside, extent.count]));
        words[at - 3..at].copy_from_slice(flat.last_chunk().unwrap_or(&[0; 3]));
        words[at + inline as usize..][..flat.len().min(15)].copy_from_slice(&flat[..flat.len().min(15)]);
        if extents.len() > 5 {
            words[at + forward as usize..][..4].copy_from_slice(&[0xffff_8880, 0xffff_8880, 0, 0]);
        }
        words[at + len as usize] = extents.len() as u32;
        words
    }
}

/// One generation of the guard, on a machine.
pub(crate) struct Guarded {
    pub(crate) machine: Machine,
    pub(crate) work: Box<Work>,
    pub(crate) usage: Usage,
}

impl Guarded {
    pub(crate) fn new(machine: Machine, settings: Settings) -> Self {
        Self { machine, work: Work::new(settings).into(), usage: Usage::default() }
    }

    fn begin(&mut self, target: u64) -> Guard<'_, &mut Machine> {
        self.work.write = Write { target, ..Write::default() };
        let stack = &mut self.work.stack;
        (stack.before, stack.base, stack.len) =
            (*self.machine.stack(&[]).first_chunk().unwrap(), STACK_BASE, STACK_WORDS as u32);
        let Self { machine, work, usage } = self;
        let mut guard = Guard { host: machine, work, usage };
        guard.begin();
        guard
    }

    /// Asks both of the kernel's questions. The map is not installed.
    pub(crate) fn ask(&mut self, ns: u64, kind: Kind, extents: &[Extent]) -> Verdict {
        self.machine.written = extents.into();
        let mut guard = self.begin(ns);
        guard.work.write.kind = kind;
        guard.judge(true)
    }

    pub(crate) fn judge(&mut self, ns: u64, kind: Kind, extents: &[Extent]) -> bool {
        self.ask(ns, kind, extents) == Verdict::Admitted
    }

    /// Installs a map of the owner's own id, for which the kernel asks only its first question.
    pub(crate) fn map_own_id(&mut self, ns: u64, kind: Kind) {
        self.begin(ns);
        let found = self.machine.namespaces.get_mut(&ns).unwrap();
        found.maps[kind.index()] = vec![Extent { inside: 0, outside: found.lineage.own[0], count: 1 }];
    }

    /// As the loader does, with a malformed write.
    pub(crate) fn settle(&mut self) {
        self.machine.maps.requests.push_back(Request::SWEEP);
        self.machine.maps.request_stamp += 1;
        let blank = self.machine.create(INITIAL, 0, "/");
        assert_eq!(self.begin(blank).usage.unsettled, 0);
        self.machine.free(blank);
    }
}

impl Host for &mut Machine {
    fn repeat<S>(times: u32, state: &mut S, step: impl Fn(&mut S, u32) -> ControlFlow<()>) {
        let _ = (0..times).try_for_each(|index| step(state, index));
    }
}

impl Kernel for &mut Machine {
    fn map_layout(&self) -> MapLayout {
        self.layout
    }

    fn is_alive(&self, ns: u64, inode: u32) -> bool {
        self.namespaces.get(&ns).is_some_and(|found| !found.dying && found.lineage.inode == inode)
    }

    fn mixed(&self, _: u64) -> u64 {
        0
    }

    fn is_mapped(&self, ns: u64, kind: Kind) -> bool {
        // Freed memory may read as anything.
        self.namespaces.get(&ns).is_none_or(|found| !found.maps[kind.index()].is_empty())
    }

    fn read_map(&self, ns: u64, kind: Kind, map: &mut Map) {
        fill(map, self.namespaces.get(&ns).map_or(&[], |found| &found.maps[kind.index()]));
    }

    fn read_lineage(&self, ns: u64, lineage: &mut Lineage) {
        *lineage = self.namespaces[&ns].lineage;
    }

    fn read_new_map(&self, address: u64, map: &mut Map) {
        assert_eq!(address, STACK_BASE + 4 * self.map_place as u64, "{:?} was misread", self.written);
        fill(map, &self.written);
    }

    fn read_stack<const N: usize>(&self, address: u64, words: &mut [u32; N]) {
        *words = *self.stack(&self.written)[(address - STACK_BASE) as usize / 4..].first_chunk().unwrap();
    }

    fn file_at(&self, address: u64, _: &Write) -> u64 {
        address
    }

    fn read_origin(&self, write: &Write, namespace: &mut Namespace) {
        let target = &self.namespaces[&write.target];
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

fn fill(map: &mut Map, extents: &[Extent]) {
    map.len = extents.len() as u32;
    map.extents[..extents.len()].copy_from_slice(extents);
}

impl Memory for &mut Machine {
    fn heap(&mut self) -> &mut Heap {
        &mut self.maps.heap
    }

    fn bucket(&mut self, hash: u32) -> Option<&mut SlotNumber> {
        self.maps.lookups += 1;
        Some(self.maps.buckets.entry(hash & self.bucket_mask).or_default())
    }

    fn seed(&self) -> u64 {
        1
    }

    fn page(&mut self, number: u32) -> Option<&mut Page> {
        self.maps.pages.get_mut(&number)
    }

    fn add_page(&mut self, number: u32) -> bool {
        !self.starved && self.maps.pages.insert(number, Page::BLANK).is_none()
    }

    fn remove_page(&mut self, number: u32) {
        self.maps.pages.remove(&number).unwrap();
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

    fn relieve_reserve(&mut self, _: &u64) {}

    fn record_list(&mut self, position: u32) -> Option<&mut u64> {
        (position < 10_000).then(|| self.maps.record_list.entry(position).or_default())
    }

    fn request_stamp(&self) -> u64 {
        self.maps.request_stamp
    }

    fn take_request(&mut self, request: &mut Request) -> bool {
        self.maps.requests.pop_front().map(|next| *request = next).is_some()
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

    fn totals(&mut self) -> Option<&mut Totals> {
        Some(&mut self.totals)
    }

    fn lane(&mut self, lane: &u32) -> Option<&mut u64> {
        Some(self.lanes.entry(*lane).or_default())
    }

    fn put_event(&mut self, key: &EventKey, event: &Event) -> bool {
        self.events.insert(*key, *event);
        true
    }
}
