//! The maps. The loader sets the sizes that are 1 here.

use aya_ebpf::bindings::{BPF_ANY, BPF_F_NO_PREALLOC, BPF_NOEXIST};
use aya_ebpf::helpers::generated::bpf_map_pop_elem;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, LpmTrie, Queue};
use isons_ebpf_common::index::Key;
use isons_ebpf_common::table::{Heap, Memory, Operation, Page, SlotNumber};
use isons_ebpf_common::{
    CgroupPath, Event, EventKey, Guard, MAX_EVENTS, MAX_RULES, Namespace, Note, Rule, RuleSet, Tables, Totals, Usage,
    Work,
};

use crate::kernel::PathBuffer;
use crate::{Bpf, SETTINGS, parts};

// Shared by every generation.

/// A hash map, because only those replace a value atomically.
#[map]
static CONTROL: HashMap<u32, u32> = HashMap::with_max_entries(2, 0);
#[map]
static TOTALS: Array<Totals> = Array::with_max_entries(1, 0);
#[map]
static LANES: HashMap<u32, u64> = HashMap::with_max_entries(MAX_EVENTS / 8, BPF_F_NO_PREALLOC);
#[map]
static EVENTS: HashMap<EventKey, Event> = HashMap::with_max_entries(MAX_EVENTS, BPF_F_NO_PREALLOC);

// The claims of one generation.

#[map]
static NAMESPACES: HashMap<u64, Namespace> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
/// For the records that come while the kernel has no memory at hand.
#[map]
static RESERVE: HashMap<u64, Namespace> = HashMap::with_max_entries(2048, 0);
#[map]
static ROLL: Array<u64> = Array::with_max_entries(1, 0);
/// In pairs, since an array's values take at least eight bytes.
#[map]
static BUCKETS: Array<[SlotNumber; 2]> = Array::with_max_entries(1, 0);
#[map]
static PAGES: HashMap<u32, Page> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static BLANK_PAGE: Array<Page> = Array::with_max_entries(1, 0);
#[map]
static HEAP: Array<Heap> = Array::with_max_entries(1, 0);
#[map]
static USAGE: Array<Usage> = Array::with_max_entries(1, 0);
#[map]
static WORK: Array<Work> = Array::with_max_entries(1, 0);
#[map]
static PATH: Array<PathBuffer> = Array::with_max_entries(1, 0);

// Its policy, and its loader's requests.

#[map]
static RULES: Array<Rule> = Array::with_max_entries(MAX_RULES as u32, 0);
#[map]
static OWNER_RULES: HashMap<u64, RuleSet> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static CGROUP_RULES: LpmTrie<[u8; CgroupPath::CAPACITY], RuleSet> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static NOTES: Queue<Note> = Queue::with_max_entries(isons_ebpf_common::NOTES, 0);
/// The thread that is trying this generation out, or 0.
#[map]
static TESTER: Array<u32> = Array::with_max_entries(1, 0);

/// The value behind a pointer that a map gave out.
#[inline(always)]
fn value<V>(pointer: Option<*mut V>) -> Option<&'static mut V> {
    // SAFETY: the kernel keeps a value's memory until the program returns, and the verifier checks
    // each access. Values are changed under the mutex, but for fields that say otherwise.
    pointer.map(|pointer| unsafe { &mut *pointer })
}

#[inline(always)]
pub fn control(key: u32) -> Option<u32> {
    value(CONTROL.get_ptr_mut(key)).copied()
}

#[inline(always)]
pub fn tester() -> u32 {
    TESTER.get(0).copied().unwrap_or(0)
}

#[inline(always)]
pub fn namespace(ns: &u64) -> Option<&'static mut Namespace> {
    value(NAMESPACES.get_ptr_mut(ns).or_else(|| RESERVE.get_ptr_mut(ns)))
}

#[inline(always)]
pub fn path_buffer() -> Option<&'static mut PathBuffer> {
    value(PATH.get_ptr_mut(0))
}

#[inline(always)]
pub fn guard() -> Option<Guard<'static, Bpf>> {
    let work = value(WORK.get_ptr_mut(0))?;
    Some(Guard { host: Bpf, work, usage: value(USAGE.get_ptr_mut(0))?, totals: value(TOTALS.get_ptr_mut(0))? })
}

impl Memory for Bpf {
    #[inline(always)]
    fn heap(&mut self) -> Option<&mut Heap> {
        value(HEAP.get_ptr_mut(0))
    }

    #[inline(always)]
    fn bucket(&mut self, hash: u32) -> Option<&mut SlotNumber> {
        let bucket = hash & SETTINGS.load().bucket_mask;
        Some(&mut value(BUCKETS.get_ptr_mut(bucket / 2))?[bucket as usize % 2])
    }

    #[inline(always)]
    fn seed(&self) -> u64 {
        SETTINGS.load().seed
    }

    #[inline(always)]
    fn page(&mut self, number: u32) -> Option<&mut Page> {
        value(PAGES.get_ptr_mut(number))
    }

    #[inline(always)]
    fn add_page(&mut self, number: u32) -> bool {
        BLANK_PAGE.get(0).is_some_and(|blank| PAGES.insert(number, blank, BPF_ANY.into()).is_ok())
    }

    #[inline(always)]
    fn remove_page(&mut self, number: u32) {
        let _ = PAGES.remove(number);
    }

    #[inline(always)]
    fn operate(&mut self, operation: Operation, key: Key) -> SlotNumber {
        parts::operate(operation, key)
    }
}

impl Tables for Bpf {
    #[inline(always)]
    fn namespace(&mut self, ns: &u64) -> Option<&mut Namespace> {
        namespace(ns)
    }

    #[inline(always)]
    fn add_namespace(&mut self, ns: &u64, namespace: &Namespace) -> bool {
        NAMESPACES.insert(ns, namespace, BPF_ANY.into()).is_ok()
            || RESERVE.insert(ns, namespace, BPF_ANY.into()).is_ok()
    }

    #[inline(always)]
    fn remove_namespace(&mut self, ns: &u64) {
        let _ = NAMESPACES.remove(ns).or_else(|_| RESERVE.remove(ns));
    }

    #[inline(always)]
    fn relieve_reserve(&mut self, ns: &u64) {
        if let Some(record) = value(RESERVE.get_ptr_mut(ns))
            && NAMESPACES.insert(ns, record, BPF_ANY.into()).is_ok()
        {
            let _ = RESERVE.remove(ns);
        }
    }

    #[inline(always)]
    fn roll(&mut self, position: u32) -> Option<&mut u64> {
        value(ROLL.get_ptr_mut(position))
    }

    #[inline(always)]
    fn take_note(&mut self, note: &mut Note) -> bool {
        // SAFETY: `NOTES` is a queue of `Note`.
        unsafe { bpf_map_pop_elem((&raw const NOTES).cast_mut().cast(), core::ptr::from_mut(note).cast()) as i32 == 0 }
    }

    #[inline(always)]
    fn rule(&self, index: u32) -> Option<&Rule> {
        RULES.get(index)
    }

    #[inline(always)]
    fn rules_of_owner(&self, owner: &u64) -> Option<&RuleSet> {
        value(OWNER_RULES.get_ptr_mut(owner)).map(|rules| &*rules)
    }

    #[inline(always)]
    fn rules_of_cgroup(&self, cgroup: &CgroupPath) -> Option<&RuleSet> {
        // SAFETY: a `CgroupPath` is laid out as this map's key.
        CGROUP_RULES.get(unsafe { &*core::ptr::from_ref(cgroup).cast() })
    }

    #[inline(always)]
    fn lane(&mut self, lane: &u32) -> Option<&mut u64> {
        let _ = LANES.insert(lane, 0, BPF_NOEXIST.into());
        value(LANES.get_ptr_mut(lane))
    }

    #[inline(always)]
    fn put_event(&mut self, key: &EventKey, event: &Event) -> bool {
        EVENTS.insert(key, event, BPF_ANY.into()).is_ok()
    }
}
