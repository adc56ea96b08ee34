//! The maps. The loader sets the sizes that are 1 here.

use aya_ebpf::bindings::{BPF_ANY, BPF_F_NO_PREALLOC, BPF_LOCAL_STORAGE_GET_F_CREATE, BPF_NOEXIST, bpf_map_type};
use aya_ebpf::helpers::generated::{bpf_get_current_task_btf, bpf_map_pop_elem, bpf_task_storage_get};
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{Array, HashMap, LpmTrie, Queue};
use isons_ebpf_common::index::{Entry, Key};
use isons_ebpf_common::{
    CgroupPath, Event, EventKey, Guard, MAX_EVENTS, MAX_RULES, Namespace, Rule, RuleSet, Tables, Totals, Usage, Work,
    Write,
};

use crate::Bpf;
use crate::kernel::PathBuffer;

// Shared by every generation.

/// A hash map, because only those replace a value atomically.
#[map]
static CONTROL: HashMap<u32, u32> = HashMap::with_max_entries(2, 0);
#[btf_map]
static WRITES: TaskStorage = TaskStorage::NEW;
#[map]
static TOTALS: Array<Totals> = Array::with_max_entries(1, 0);
#[map]
static LANES: HashMap<u32, u64> = HashMap::with_max_entries(MAX_EVENTS / 8, BPF_F_NO_PREALLOC);
#[map]
static EVENTS: HashMap<EventKey, Event> = HashMap::with_max_entries(MAX_EVENTS, BPF_F_NO_PREALLOC);

// The claims of one generation.

#[map]
static NAMESPACES: HashMap<u64, Namespace> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static INDEX: HashMap<Key, Entry> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static ACCOUNTS: HashMap<u64, u32> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static NOTES: Queue<u64> = Queue::with_max_entries(1, 0);
#[map]
static USAGE: Array<Usage> = Array::with_max_entries(1, 0);
#[map]
static STATE: Array<State> = Array::with_max_entries(1, 0);
#[map]
static PATH: Array<PathBuffer> = Array::with_max_entries(1, 0);
#[map]
static LOCATED: HashMap<u32, u64> = HashMap::with_max_entries(1024, BPF_F_NO_PREALLOC);

// Its policy.

#[map]
static RULES: Array<Rule> = Array::with_max_entries(MAX_RULES as u32, 0);
#[map]
static OWNER_RULES: HashMap<u64, RuleSet> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);
#[map]
static CGROUP_RULES: LpmTrie<[u8; CgroupPath::CAPACITY], RuleSet> = LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);

#[repr(C)]
pub struct State {
    pub busy: u64,
    pub work: Work,
}

/// A task storage map in libbpf's notation; aya has none. Unlike a hash map, nobody can fill it.
#[repr(C)]
pub struct TaskStorage {
    r#type: *const [i32; bpf_map_type::BPF_MAP_TYPE_TASK_STORAGE as usize],
    key: *const i32,
    value: *const [u64; size_of::<Write>() / 8],
    max_entries: *const [i32; 0],
    map_flags: *const [i32; BPF_F_NO_PREALLOC as usize],
}

impl TaskStorage {
    // SAFETY: null is a valid raw pointer.
    const NEW: Self = unsafe { core::mem::zeroed() };
}

// SAFETY: the pointers only carry types for the loader, and are never read.
unsafe impl Sync for TaskStorage {}

/// The value behind a pointer that a map gave out.
#[inline(always)]
fn value<V>(pointer: Option<*mut V>) -> Option<&'static mut V> {
    // SAFETY: the kernel keeps a value's memory until the program returns, and the verifier checks
    // each access. Values are changed under the mutex, but for fields that say otherwise.
    pointer.map(|pointer| unsafe { &mut *pointer })
}

#[inline(always)]
pub fn current_write(create: bool) -> Option<&'static mut Write> {
    let flags = if create { BPF_LOCAL_STORAGE_GET_F_CREATE.into() } else { 0 };
    let map = (&raw const WRITES).cast_mut().cast();
    // SAFETY: the result is null, or storage of the size of a `Write` that only this task uses.
    unsafe {
        bpf_task_storage_get(map, bpf_get_current_task_btf(), core::ptr::null_mut(), flags).cast::<Write>().as_mut()
    }
}

#[inline(always)]
pub fn control(key: u32) -> Option<u32> {
    value(CONTROL.get_ptr_mut(key)).copied()
}

#[inline(always)]
pub fn namespace(ns: &u64) -> Option<&'static mut Namespace> {
    value(NAMESPACES.get_ptr_mut(ns))
}

#[inline(always)]
pub fn state() -> Option<&'static mut State> {
    value(STATE.get_ptr_mut(0))
}

#[inline(always)]
pub fn path_buffer() -> Option<&'static mut PathBuffer> {
    value(PATH.get_ptr_mut(0))
}

#[inline(always)]
pub fn usage() -> Option<&'static mut Usage> {
    value(USAGE.get_ptr_mut(0))
}

#[inline(always)]
pub fn guard(work: &mut Work) -> Option<Guard<'_, Bpf>> {
    Some(Guard { host: Bpf, work, usage: usage()?, totals: value(TOTALS.get_ptr_mut(0))? })
}

#[inline(always)]
pub fn leave_note(ns: u64) -> bool {
    let left = NOTES.push(ns, 0).is_ok();
    if let Some(usage) = usage() {
        usage.unsettled = 1;
    }
    left
}

#[inline(always)]
pub fn set_located(inode: u32, ns: u64) {
    // The loader notices one that is missing.
    let _ = LOCATED.insert(inode, ns, BPF_ANY.into());
}

impl Tables for Bpf {
    #[inline(always)]
    fn namespace(&mut self, ns: &u64) -> Option<&mut Namespace> {
        namespace(ns)
    }

    #[inline(always)]
    fn add_namespace(&mut self, ns: &u64, namespace: &Namespace) -> bool {
        // This may replace a record that the loader has just added. Neither holds a claim yet.
        NAMESPACES.insert(ns, namespace, BPF_ANY.into()).is_ok()
    }

    #[inline(always)]
    fn remove_namespace(&mut self, ns: &u64) {
        let _ = NAMESPACES.remove(ns);
    }

    #[inline(always)]
    fn entry(&mut self, key: &Key) -> Option<&mut Entry> {
        value(INDEX.get_ptr_mut(key))
    }

    #[inline(always)]
    fn add_entry(&mut self, key: &Key, entry: &Entry) -> bool {
        INDEX.insert(key, entry, BPF_NOEXIST.into()).is_ok()
    }

    #[inline(always)]
    fn remove_entry(&mut self, key: &Key) -> bool {
        INDEX.remove(key).is_ok()
    }

    #[inline(always)]
    fn balance(&mut self, account: &u64) -> Option<&mut u32> {
        value(ACCOUNTS.get_ptr_mut(account))
    }

    #[inline(always)]
    fn open_account(&mut self, account: &u64) -> bool {
        ACCOUNTS.insert(account, 0, BPF_NOEXIST.into()).is_ok()
    }

    #[inline(always)]
    fn close_account(&mut self, account: &u64) {
        let _ = ACCOUNTS.remove(account);
    }

    #[inline(always)]
    fn take_note(&mut self, ns: &mut u64) -> bool {
        // SAFETY: `NOTES` is a queue of `u64`.
        unsafe { bpf_map_pop_elem((&raw const NOTES).cast_mut().cast(), core::ptr::from_mut(ns).cast()) as i32 == 0 }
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
