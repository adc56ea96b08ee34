//! The maps. The loader sets the sizes that are 1 here.

use aya_ebpf::bindings::{BPF_ANY, BPF_F_NO_PREALLOC, BPF_NOEXIST};
use aya_ebpf::helpers::generated::bpf_map_pop_elem;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, LpmTrie, Queue};
use isons_ebpf_common::index::Key;
use isons_ebpf_common::table::{Heap, Memory, Page, SlotNumber};
use isons_ebpf_common::{
    CgroupPath, Event, EventKey, Guard, MAX_EVENTS, MAX_RULES, Namespace, Request, Rule, RuleSet, Tables, Totals,
    Usage, Work,
};

use crate::kernel::PathBuffer;
use crate::read::constant;
use crate::{Bpf, SETTINGS, parts};

const RESIDENT_PAGES: u32 = 64;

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
static RECORD_LIST: Array<u64> = Array::with_max_entries(1, 0);
/// In pairs, since an array's values take at least eight bytes.
#[map]
static BUCKETS: Array<[SlotNumber; 2]> = Array::with_max_entries(1, 0);
/// The first pages, which an array finds at a tenth of a hash map's cost. They hold the top of the index, and on most
/// hosts all of it.
#[map]
static FIRST_PAGES: Array<Page> = Array::with_max_entries(RESIDENT_PAGES, 0);
#[map]
static PAGES: HashMap<u32, Page> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

// A program reaches these without a lookup. The kernel's mutex protects them.

// SAFETY: each starts as all zeros.
static mut STATE: State = unsafe { core::mem::zeroed() };
/// The loader pins the map that holds this section.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".data.usage")]
// SAFETY: it is made of integers.
static mut USAGE: Usage = unsafe { core::mem::zeroed() };

#[repr(C)]
struct State {
    heap: Heap,
    /// How many records are in `RESERVE`.
    reserved: u64,
    path: PathBuffer,
    work: Work,
}

// Its policy, and its loader's requests.

#[map]
static RULES: Array<Rule> = Array::with_max_entries(MAX_RULES as u32, 0);
#[map]
static OWNER_RULES: HashMap<u64, RuleSet> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static CGROUP_RULES: LpmTrie<[u8; CgroupPath::CAPACITY], RuleSet> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);
/// The queue of requests. It and the stamp keep the names under which they are pinned.
#[map]
static NOTES: Queue<Request> = Queue::with_max_entries(isons_ebpf_common::MAX_REQUESTS, 0);
/// See [`Tables::request_stamp`].
#[map]
static BELL: Array<u64> = Array::with_max_entries(1, 0);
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

/// For a caller that does not hold the mutex.
#[inline(always)]
pub fn namespace(ns: &u64) -> Option<&'static mut Namespace> {
    value(NAMESPACES.get_ptr_mut(ns).or_else(|| RESERVE.get_ptr_mut(ns)))
}

/// A field of `STATE`.
macro_rules! state {
    ($field:ident) => {{
        let state = &raw mut STATE;
        // SAFETY: only the owner of the kernel's mutex gets here, and a part ends its borrows before it returns.
        unsafe { &mut (*state).$field }
    }};
}

#[inline(always)]
pub fn path_buffer() -> &'static mut PathBuffer {
    state!(path)
}

#[inline(always)]
pub fn guard() -> Guard<'static, Bpf> {
    let usage = &raw mut USAGE;
    // SAFETY: as for `STATE`.
    Guard { host: Bpf, work: state!(work), usage: unsafe { &mut *usage } }
}

/// Whether the latest write is `task`'s and has been admitted. Without the mutex the answer may be stale, but a task
/// that does not hold the mutex is not judged either way.
#[inline(always)]
pub fn has_admitted(task: u64) -> bool {
    let state = &raw const STATE;
    // SAFETY: reads of integers in a static, volatile because the owner of the mutex may be changing them.
    unsafe {
        let write = &raw const (*state).work.write;
        (&raw const (*write).task).read_volatile() == task && (&raw const (*write).admitted).read_volatile() != 0
    }
}

/// As a lookup in `RESERVE`, which is nearly always empty.
#[inline(always)]
fn reserved(ns: &u64) -> Option<&'static mut Namespace> {
    if *state!(reserved) == 0 { None } else { value(RESERVE.get_ptr_mut(ns)) }
}

#[inline(always)]
fn remove_reserved(ns: &u64) {
    *state!(reserved) -= u64::from(RESERVE.remove(ns).is_ok());
}

impl Memory for Bpf {
    #[inline(always)]
    fn heap(&mut self) -> &mut Heap {
        state!(heap)
    }

    #[inline(always)]
    fn bucket(&mut self, hash: u32) -> Option<&mut SlotNumber> {
        let bucket = hash & constant!(SETTINGS.bucket_mask);
        Some(&mut value(BUCKETS.get_ptr_mut(bucket / 2))?[bucket as usize % 2])
    }

    #[inline(always)]
    fn seed(&self) -> u64 {
        constant!(SETTINGS.seed)
    }

    #[inline(always)]
    fn page(&mut self, number: u32) -> Option<&mut Page> {
        value(if number < RESIDENT_PAGES { FIRST_PAGES.get_ptr_mut(number) } else { PAGES.get_ptr_mut(number) })
    }

    #[inline(always)]
    fn add_page(&mut self, number: u32) -> bool {
        // A new page may hold anything, so any other serves to fill it.
        number < RESIDENT_PAGES
            || FIRST_PAGES.get(0).is_some_and(|any| PAGES.insert(number, any, BPF_ANY.into()).is_ok())
    }

    #[inline(always)]
    fn remove_page(&mut self, number: u32) {
        let _ = PAGES.remove(number);
    }

    #[inline(always)]
    fn remove_entry(&mut self, key: Key) {
        parts::isons_remove(key.ns, key.rest);
    }
}

impl Tables for Bpf {
    #[inline(always)]
    fn namespace(&mut self, ns: &u64) -> Option<&mut Namespace> {
        value(NAMESPACES.get_ptr_mut(ns)).or_else(|| reserved(ns))
    }

    #[inline(always)]
    fn add_namespace(&mut self, ns: &u64, namespace: &Namespace) -> bool {
        if NAMESPACES.insert(ns, namespace, BPF_ANY.into()).is_ok() {
            return true;
        }
        let added = RESERVE.insert(ns, namespace, BPF_NOEXIST.into()).is_ok();
        *state!(reserved) += u64::from(added);
        added
    }

    #[inline(always)]
    fn remove_namespace(&mut self, ns: &u64) {
        if NAMESPACES.remove(ns).is_err() {
            remove_reserved(ns);
        }
    }

    #[inline(always)]
    fn relieve_reserve(&mut self, ns: &u64) {
        if let Some(record) = reserved(ns)
            && NAMESPACES.insert(ns, record, BPF_ANY.into()).is_ok()
        {
            remove_reserved(ns);
        }
    }

    #[inline(always)]
    fn record_list(&mut self, position: u32) -> Option<&mut u64> {
        value(RECORD_LIST.get_ptr_mut(position))
    }

    #[inline(always)]
    fn request_stamp(&self) -> u64 {
        BELL.get(0).copied().unwrap_or(0)
    }

    #[inline(always)]
    fn take_request(&mut self, request: &mut Request) -> bool {
        // SAFETY: `NOTES` is a queue of `Request`.
        unsafe {
            bpf_map_pop_elem((&raw const NOTES).cast_mut().cast(), core::ptr::from_mut(request).cast()) as i32 == 0
        }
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
    fn totals(&mut self) -> Option<&mut Totals> {
        value(TOTALS.get_ptr_mut(0))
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
