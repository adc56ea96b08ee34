//! Reads the kernel's memory for the guard and its scout, at the offsets that the loader found in its BTF.

use aya_ebpf::helpers::bpf_get_current_pid_tgid;
use aya_ebpf::helpers::generated::{bpf_get_current_task, bpf_probe_read_kernel};
use isons_ebpf_common::{CAST_PLACEHOLDER, Offsets};

pub const CAP_SYS_ADMIN: u32 = 21;

// SAFETY: it is made of integers. The loader sets it.
#[unsafe(no_mangle)]
pub static OFFSETS: Offsets = unsafe { core::mem::zeroed() };

/// The kernel's id for a struct that begins with an integer of eight bytes. The loader sets it where a program may
/// load from any address, which costs a sixth of what the helper does.
#[unsafe(no_mangle)]
static WORD_TYPE: u32 = 0;

/// A field of a static that the loader has set.
macro_rules! constant {
    ($place:expr) => {{
        let place = &raw const $place;
        // SAFETY: a read of a static, volatile because the compiler must not assume its zeros.
        unsafe { place.read_volatile() }
    }};
}

macro_rules! offset {
    ($field:ident) => {
        u64::from($crate::read::constant!($crate::read::OFFSETS.$field))
    };
}

pub(crate) use {constant, offset};

/// Copies `len` bytes from any address, or zeros if it is not mapped.
///
/// # Safety
/// `len` must not exceed the size of `to`, and any bytes must be valid for it.
#[inline(always)]
pub unsafe fn copy<T>(to: &mut T, len: u32, from: u64) -> bool {
    // SAFETY: the caller's promise covers `to`, and the helper checks `from`.
    unsafe { bpf_probe_read_kernel(core::ptr::from_mut(to).cast(), len, from as *const _) == 0 }
}

#[inline(always)]
pub fn u64_at(address: u64) -> u64 {
    integer_at(address)
}

#[inline(always)]
pub fn u32_at(address: u64) -> u32 {
    integer_at(address)
}

/// 0 if the address is not mapped. The verifier removes the branch that this kernel does not take.
#[inline(always)]
fn integer_at<T: Copy + From<u32> + Into<u64>>(address: u64) -> T {
    let word_type = constant!(WORD_TYPE);
    if word_type == 0 {
        let mut value = T::from(0);
        // SAFETY: an integer of that size.
        unsafe { copy(&mut value, size_of::<T>() as u32, address) };
        return value;
    }
    // SAFETY: that is the type of `bpf_rdonly_cast`, and the kernel catches a fault in a load through its result.
    unsafe {
        let cast: extern "C" fn(u64, u64) -> *const T = core::mem::transmute(CAST_PLACEHOLDER as usize);
        cast(address, word_type.into()).read_volatile()
    }
}

#[inline(always)]
pub fn current_task() -> u64 {
    // SAFETY: the helper takes nothing.
    unsafe { bpf_get_current_task() }
}

/// The id of the current thread in the initial pid namespace.
#[inline(always)]
pub fn current_thread() -> u32 {
    bpf_get_current_pid_tgid() as u32
}

/// Whether the owner field of a mutex, or of PREEMPT_RT's, names `task`. Its low bits are flags.
#[inline(always)]
pub fn names(owner: u64, task: u64) -> bool {
    owner & !7 == task
}

/// Whether `ns` has the operations of a user namespace, as `known` has.
#[inline(always)]
pub fn is_user_namespace(ns: u64, known: u64) -> bool {
    u64_at(ns + offset!(ns_ops)) == u64_at(known + offset!(ns_ops))
}
