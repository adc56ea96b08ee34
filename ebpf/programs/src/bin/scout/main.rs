//! Tells the guard's loader where things are in the kernel. It is attached only while the guard starts, and answers
//! only the loader's own thread.

#![no_std]
#![no_main]

#[path = "../../read.rs"]
mod read;

use core::ffi::c_void;
use core::hint::black_box;

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_ANY;
use aya_ebpf::helpers::generated::bpf_loop;
use aya_ebpf::macros::{lsm, map};
use aya_ebpf::maps::{Array, HashMap};
use aya_ebpf::programs::LsmContext;
use isons_ebpf_common::Landmarks;

use crate::read::{CAP_SYS_ADMIN, offset};

const NS_GET_OWNER_UID: u32 = 0xb704;
/// The search reads this many words at a time, and at most 64 MiB in all.
const WORDS: usize = 64;
const MAX_READS: u32 = (64 << 20) / (8 * WORDS as u32);

#[unsafe(no_mangle)]
#[unsafe(link_section = "license")]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The loader's thread.
#[unsafe(no_mangle)]
static LOADER: Global<u32> = Global::new(0);

/// In: the first address that `lock_owner` may have, or 0. Out: what was found.
#[map]
static LANDMARKS: Array<Landmarks> = Array::with_max_entries(1, 0);
#[map]
static SEARCH: Array<Search> = Array::with_max_entries(1, 0);
/// Addresses of namespaces, by inode.
#[map]
static LOCATED: HashMap<u32, u64> = HashMap::with_max_entries(1024, 0);

#[repr(C)]
struct Search {
    first: u64,
    found: u64,
    words: [u64; WORDS],
}

/// Finds the first word of the kernel's data that points to the current task, when the loader asks for CAP_SYS_ADMIN
/// in another namespace than its own. During a write to a map, that is the owner of `userns_state_mutex`.
///
/// kallsyms would not do, since `kernel.kptr_restrict=2` hides it even from root. The search starts at
/// `init_user_ns`, which the kernel links a little earlier, and ends at the first page that is not mapped.
#[lsm(hook = "capable")]
pub fn isons_find_lock(context: LsmContext) -> i32 {
    if context.arg::<u32>(2) != CAP_SYS_ADMIN || read::current_thread() != LOADER.load() {
        return 0;
    }
    let initial_ns = own_namespace();
    if let Some((landmarks, search)) = LANDMARKS.get_ptr_mut(0).zip(SEARCH.get_ptr_mut(0))
        && context.arg::<u64>(1) != initial_ns
    {
        // SAFETY: only the loader's thread gets here, and the callback has the type that the kernel calls.
        unsafe {
            ((*search).first, (*search).found) = ((*landmarks).lock_owner.max(initial_ns), 0);
            bpf_loop(MAX_READS, search_step as *mut c_void, core::ptr::null_mut(), 0);
            *landmarks = Landmarks { initial_ns, lock_owner: (*search).found };
        }
    }
    0
}

extern "C" fn search_step(index: u64, _: *mut c_void) -> u64 {
    // SAFETY: only the loader's thread gets here.
    let Some(search) = SEARCH.get_ptr_mut(0).map(|search| unsafe { &mut *search }) else { return 1 };
    let start = search.first + 8 * WORDS as u64 * u64::from(index as u32);
    // SAFETY: an array of integers of that size.
    if !unsafe { read::copy(&mut search.words, 8 * WORDS as u32, start) } {
        return 1;
    }
    let task = read::current_task();
    for place in 0..WORDS {
        if read::names(search.words[place], task) {
            search.found = start + 8 * place as u64;
            break;
        }
    }
    // The verifier must see that this is 0 or 1, so the compiler must not.
    black_box(u64::from(search.found != 0)) & 1
}

/// Notes the address of each namespace whose owner the loader asks for.
#[lsm(hook = "file_ioctl")]
pub fn isons_locate(context: LsmContext) -> i32 {
    if context.arg::<u32>(1) == NS_GET_OWNER_UID && read::current_thread() == LOADER.load() {
        let inode = read::u64_at(context.arg::<u64>(0) + offset!(file_inode));
        let ns = read::u64_at(inode + offset!(inode_private)) - offset!(ns_common);
        if read::is_user_namespace(ns, own_namespace()) {
            // The loader notices one that is missing.
            let _ = LOCATED.insert(read::u32_at(ns + offset!(ns_inode)), ns, BPF_ANY.into());
        }
    }
    0
}

#[inline(always)]
fn own_namespace() -> u64 {
    read::u64_at(read::u64_at(read::current_task() + offset!(task_cred)) + offset!(cred_ns))
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects a program that can get here.
    loop {}
}
