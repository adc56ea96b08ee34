//! The guard's hooks.
//!
//! No LSM hook sees the text of a map, so several programs follow one `write`:
//!
//! 1. `proc_uid_map_write` or `proc_gid_map_write` is entered: the task is marked.
//! 2. `memdup_user_nul` returns the kernel's own copy of the text, which no thread can change.
//! 3. The kernel takes `userns_state_mutex`, parses the copy, and asks whether the writer and then
//!    the opener have CAP_SETUID or CAP_SETGID in the parent. The second question is judged.
//! 4. The write returns: the mark is cleared.
//!
//! A write that is malformed or not permitted fails before step 3, as it would without the guard.
//! A map of the owner's own id needs no capability, so it never gets there either.

#![no_std]
#![no_main]
#![feature(core_intrinsics)]
#![expect(internal_features, reason = "BPF's `core` has no atomic read-modify-write")]

mod kernel;
mod maps;
mod parts;

use core::hint::black_box;
use core::intrinsics::{AtomicOrdering, atomic_xchg};

use aya_ebpf::macros::{fentry, fexit, lsm};
use aya_ebpf::programs::{FEntryContext, FExitContext, LsmContext};
use aya_ebpf::{EbpfContext, Global};
use aya_log_ebpf::warn;
use isons_ebpf_common::{Kernel, Kind, Settings, Write, control, copy};

const EPERM: i32 = 1;
const CAP_SETGID: u32 = 6;
const CAP_SETUID: u32 = 7;
const NS_GET_OWNER_UID: u32 = 0xb704;

#[unsafe(no_mangle)]
#[unsafe(link_section = "license")]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[unsafe(no_mangle)]
static SETTINGS: Global<Settings> = Global::new(
    // SAFETY: it is made of integers. The loader sets it.
    unsafe { core::mem::zeroed() },
);

/// The pid of the process that loaded the programs.
#[unsafe(no_mangle)]
static LOADER: Global<u32> = Global::new(0);

/// The running kernel, and the maps.
struct Bpf;

#[fentry]
pub fn isons_uid_write(context: FEntryContext) -> i32 {
    begin_write(&context, Kind::UID)
}

#[fentry]
pub fn isons_gid_write(context: FEntryContext) -> i32 {
    begin_write(&context, Kind::GID)
}

#[inline(always)]
fn begin_write(context: &FEntryContext, kind: Kind) -> i32 {
    match maps::current_write(true) {
        Some(write) => *write = Write { file: context.arg(0), kind, active_at_entry: active(), ..Write::default() },
        None => warn!(context, "a write to a map went unjudged: the kernel could not mark its task"),
    }
    0
}

#[fexit]
pub fn isons_text(context: FExitContext) -> i32 {
    if let Some(write) = maps::current_write(false)
        && write.file != 0
        && write.text == 0
    {
        // The kernel is about to overwrite newlines with NULs, so find the real end now.
        write.len = kernel::string_len(context.arg(2));
        write.text = context.arg(2);
    }
    0
}

#[fexit]
pub fn isons_uid_done(_context: FExitContext) -> i32 {
    end_write()
}

#[fexit]
pub fn isons_gid_done(_context: FExitContext) -> i32 {
    end_write()
}

#[inline(always)]
fn end_write() -> i32 {
    if let Some(write) = maps::current_write(false) {
        write.file = 0;
    }
    0
}

/// Runs for every capability check on the system, so all but two leave at once.
#[lsm(hook = "capable")]
pub fn isons_capable(context: LsmContext) -> i32 {
    let kind = match context.arg(2) {
        CAP_SETUID => Kind::UID,
        CAP_SETGID => Kind::GID,
        _ => return 0,
    };
    if permits(context.arg(0), context.arg(1), kind) {
        return 0;
    }
    // Keeps the branch: the verifier could not bound a verdict that was computed from a flag.
    black_box(());
    -EPERM
}

#[inline(never)]
fn permits(cred: u64, ns: u64, kind: Kind) -> bool {
    if let Some(record) = maps::namespace(&ns) {
        record.entered = ns;
    }
    let Some(write) = maps::current_write(false).filter(|write| write.file != 0 && write.kind == kind) else {
        return true;
    };
    let generation = SETTINGS.load().generation;
    let judged = 1 << (generation % 32);
    if write.judged & judged != 0 || kernel::opener(write.file) != cred {
        return true;
    }
    // The kernel drops step 4 of a write during which a tracer attaches, so the mark may be stale.
    let target = kernel::target(write.file);
    if kernel::parent(target) != ns || Bpf.is_mapped(target, kind) {
        return true;
    }
    write.judged |= judged;

    // During a restart, the old generation looks at the earlier reading and the new one at the later,
    // so whichever runs first, one of them is in force.
    let in_force = (write.active_at_entry..=active()).contains(&generation);
    let Some(state) = maps::state() else { return true };
    let Some(mut guard) = maps::guard(&mut state.work) else { return true };
    // The kernel's mutex already keeps writers apart. This keeps the tables whole if it ever does not.
    // SAFETY: the pointer is to an aligned word of a map value.
    if unsafe { atomic_xchg::<u64, { AtomicOrdering::SeqCst }>(&raw mut state.busy, 1) } != 0 {
        return !in_force || SETTINGS.load().enforce == 0;
    }
    (guard.work.settings, guard.work.target) = (SETTINGS.load(), target);
    copy(&mut guard.work.write, write);
    let admitted = guard.admit(in_force);
    // SAFETY: as above.
    unsafe { atomic_xchg::<u64, { AtomicOrdering::SeqCst }>(&raw mut state.busy, 0) };
    admitted
}

/// The generation in force, or 0.
#[inline(always)]
fn active() -> u32 {
    maps::control(control::ACTIVE).unwrap_or(0)
}

/// On `retire_userns_sysctls`, the last call before a namespace is freed.
#[fentry]
pub fn isons_death(context: FEntryContext) -> i32 {
    let ns = context.arg(0);
    if let Some(record) = maps::namespace(&ns) {
        record.died = ns;
        if !maps::leave_note(ns) {
            warn!(&context, "the claims of a dead namespace stay in the tables: the queue of notes is full");
        }
    }
    0
}

/// Attached only while the loader scans. Tells it the address of each namespace that it asks about.
#[lsm(hook = "file_ioctl")]
pub fn isons_locate(context: LsmContext) -> i32 {
    if context.arg::<u32>(1) == NS_GET_OWNER_UID
        && context.tgid() == LOADER.load()
        && let Some((ns, inode)) = kernel::namespace_of(context.arg(0))
    {
        maps::set_located(inode, ns);
    }
    0
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects a program that can get here.
    loop {}
}
