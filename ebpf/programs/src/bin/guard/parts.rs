//! Loops and calls, in the forms that the verifier takes.

use core::ffi::c_void;
use core::hint::black_box;
use core::ops::ControlFlow;

use aya_ebpf::helpers::generated::bpf_loop;
use isons_ebpf_common::index::Key;
use isons_ebpf_common::table::{self, SlotNumber};
use isons_ebpf_common::{Guard, Host, Part};

use crate::{Bpf, maps};

/// Gives each part a global function, which is the kind that the verifier checks once.
macro_rules! parts {
    ($($part:ident => $function:ident,)*) => {
        $(
            #[unsafe(no_mangle)]
            #[inline(never)]
            pub extern "C" fn $function() -> i32 {
                // 6.1 takes no map key from a pointer that was an argument, so a part has none.
                maps::guard().perform(Part::$part);
                0
            }
        )*

        #[inline(always)]
        fn call(part: Part) -> i32 {
            match part {
                $(Part::$part => $function(),)*
            }
        }
    };
}

parts! {
    Examine => isons_examine,
    Survey => isons_survey,
    Reconcile => isons_reconcile,
    Visit => isons_visit,
    TakeRequest => isons_take_request,
    Prepare => isons_prepare,
    Describe => isons_describe,
    TakeExtent => isons_take_extent,
    Claim => isons_claim,
    Release => isons_release,
    Search => isons_search,
    SearchWaiting => isons_search_waiting,
    Compare => isons_compare,
    Record => isons_record,
    Report => isons_report,
}

/// The same for a removal from the table, which has many paths.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn isons_remove(ns: u64, rest: u64) -> SlotNumber {
    table::remove(&mut Bpf, Key { ns, rest }).unwrap_or(0)
}

impl Host for Bpf {
    #[inline(always)]
    fn repeat<S>(times: u32, state: &mut S, step: impl Fn(&mut S, u32) -> ControlFlow<()>) {
        repeat(times, state, step);
    }

    #[inline(always)]
    fn call(guard: &mut Guard<'_, Self>, part: Part) {
        // The part changes what `guard` borrows, so the compiler must see that borrow escape.
        black_box(guard);
        call(part);
    }
}

#[inline(always)]
fn repeat<S, F: Fn(&mut S, u32) -> ControlFlow<()>>(times: u32, state: &mut S, _step: F) {
    extern "C" fn callback<S, F: Fn(&mut S, u32) -> ControlFlow<()>>(index: u64, state: *mut S) -> u64 {
        const { assert!(size_of::<F>() == 0, "a step must capture nothing") };
        // SAFETY: `F` has no bytes, and `state` is the caller's exclusive borrow, handed back by the kernel.
        let (step, state) = unsafe { (core::mem::zeroed::<F>(), &mut *state) };
        // The verifier must see that this is 0 or 1, so the compiler must not.
        black_box(u64::from(step(state, index as u32).is_break())) & 1
    }
    // SAFETY: the callback has the type that the kernel calls, and `state` outlives the loop.
    unsafe { bpf_loop(times, callback::<S, F> as *mut c_void, core::ptr::from_mut(state).cast(), 0) };
}
