//! The broker's programs. They keep lent ids off whatever outlives a lease, and tell the daemon which
//! namespaces to look at.
//!
//! The kernel may skip a tracing program, so the one here only gives hints. Nor may a program depend on
//! the kernel's allocator: what they add to is allocated beforehand.

#![no_std]
#![no_main]

mod fence;
mod kernel;
mod watch;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::{fentry, lsm, map};
use aya_ebpf::maps::{Array, HashMap, LruHashMap, Queue, RingBuf};
use aya_ebpf::programs::{FEntryContext, LsmContext};
use isons_ebpf_common::broker::{
    DEATH_RING_BYTES, Details, Grant, Loan, MAX_LEASES, Mark, Offset, Record, Sighting, Window,
};

use fence::{Acl, Borrower};
use kernel::{Address, offset};

/// By namespace inode.
#[map]
static LOANS: HashMap<u32, Loan> = HashMap::pinned(MAX_LEASES, BPF_F_NO_PREALLOC);
/// By serial number.
#[map]
static RECORDS: HashMap<u32, Record> = HashMap::pinned(MAX_LEASES, BPF_F_NO_PREALLOC);
/// By serial number.
#[map]
static DETAILS: HashMap<u32, Details> = HashMap::pinned(MAX_LEASES, BPF_F_NO_PREALLOC);
/// Two for each lease, and fewer delegated blocks than there are leases.
#[map]
static MARKS: HashMap<Mark, u8> = HashMap::pinned(3 * MAX_LEASES, BPF_F_NO_PREALLOC);
#[map]
static GRANTS: HashMap<Grant, u8> = HashMap::pinned(MAX_LEASES, BPF_F_NO_PREALLOC);
/// By task, the dentry that a path hook last let it create.
#[map]
static APPROVED: LruHashMap<u64, u64> = LruHashMap::pinned(16_384, 0);
/// The serial numbers of leases that have probably ended.
#[map]
static DEATHS: RingBuf = RingBuf::pinned(DEATH_RING_BYTES, 0);
#[map]
static SIGHTED: Queue<Sighting> = Queue::with_max_entries(8192, 0);
/// 1 once a sighting has not fitted in the queue.
#[map]
static SIGHTINGS_LOST: Array<u32> = Array::with_max_entries(1, 0);
#[map]
static WINDOW: Array<Window> = Array::with_max_entries(1, 0);

const EPERM: i32 = 1;
const CAP_SYS_ADMIN: u32 = 21;
const IPC_SET: u32 = 1;
const KEY_NEED_SETATTR: u32 = 6;
const RENAME_WHITEOUT: u32 = 4;
/// The bit that tells `O_TMPFILE` from `O_DIRECTORY`.
const O_TMPFILE: u32 = 0o20_000_000;
/// Owner, group, others and mask. Only a longer ACL can name an id.
const PLAIN_ACL_ENTRIES: u32 = 4;
/// The size of `struct vfs_ns_cap_data`, which ends with a uid.
const NAMESPACED_CAPABILITIES_BYTES: u32 = 24;

#[inline(always)]
fn verdict(allowed: bool) -> i32 {
    if allowed { 0 } else { -EPERM }
}

#[inline(always)]
fn judge(allows: impl FnOnce(Borrower) -> bool) -> i32 {
    verdict(Borrower::current().is_none_or(allows))
}

#[inline(always)]
fn pointer(context: &LsmContext, index: usize) -> Address {
    Address(context.arg(index))
}

/// An argument that the verifier does not let a program load: its place varies, or its type is opaque.
#[inline(always)]
fn copied_pointer(context: &LsmContext, offset: u32) -> Address {
    Address(context.as_ptr() as u64).plus(offset).load()
}

/// Hooks that put two of their arguments, from the given position on, to a method of [`Borrower`].
macro_rules! hooks {
    ($method:ident: $($hook:ident $at:literal),*) => {$(
        #[lsm]
        fn $hook(context: LsmContext) -> i32 {
            judge(|borrower| borrower.$method(pointer(&context, $at), pointer(&context, $at + 1)))
        }
    )*};
}
hooks!(may_create_at: path_mknod 0, path_mkdir 0, path_symlink 0);
hooks!(may_create: inode_create 0, inode_mknod 0, inode_mkdir 0, inode_symlink 0);
hooks!(may_name: inode_link 1, inode_rename 0);

/// For each kind of System V object, the hook that makes one and the hook that changes one.
macro_rules! ipc_hooks {
    ($($create:ident $control:ident),*) => {$(
        #[lsm]
        fn $create(_context: LsmContext) -> i32 {
            judge(|borrower| borrower.may_create_ipc())
        }

        #[lsm]
        fn $control(context: LsmContext) -> i32 {
            if context.arg::<u32>(1) != IPC_SET {
                return 0;
            }
            judge(|borrower| borrower.may_chown_ipc())
        }
    )*};
}
ipc_hooks!(msg_queue_alloc_security msg_queue_msgctl, sem_alloc_security sem_semctl, shm_alloc_security shm_shmctl);

#[lsm]
fn sb_alloc_security(_context: LsmContext) -> i32 {
    fence::forget_approval();
    0
}

#[lsm]
fn path_chown(context: LsmContext) -> i32 {
    judge(|borrower| borrower.may_chown(pointer(&context, 0), context.arg(1), context.arg(2)))
}

#[lsm]
fn inode_setattr(context: LsmContext) -> i32 {
    let at = offset(Offset::SetattrDentry);
    judge(|borrower| borrower.may_set_attributes(copied_pointer(&context, at), copied_pointer(&context, at + 8)))
}

/// A whiteout is a new inode, left where the file was.
#[lsm]
fn path_rename(context: LsmContext) -> i32 {
    if context.arg::<u32>(4) & RENAME_WHITEOUT == 0 {
        return 0;
    }
    judge(|borrower| borrower.may_own_a_file_at(pointer(&context, 0)))
}

/// `O_TMPFILE` passes no other hook, and anyone who holds the file can give it a name.
#[lsm]
fn file_open(context: LsmContext) -> i32 {
    let file = pointer(&context, 0);
    if file.read::<u32>(Offset::FileFlags) & O_TMPFILE == 0 {
        return 0;
    }
    judge(|borrower| borrower.may_own_a_file_at(file.member(Offset::FilePath)))
}

#[lsm]
fn inode_set_acl(context: LsmContext) -> i32 {
    let (acl, id_offset) = (pointer(&context, 3), offset(Offset::AclEntryId));
    let (entries, length) = (acl.member(Offset::AclEntries), acl.read(Offset::AclLength));
    judge_acl(&context, &Acl { entries, length, entry_size: id_offset + offset(Offset::IdSize), id_offset })
}

#[lsm]
fn inode_setxattr(context: LsmContext) -> i32 {
    let (name, value, size) = (pointer(&context, 2), copied_pointer(&context, 3 * 8), context.arg::<u32>(4));
    let [first, second] = [0, 8].map(|at| name.plus(at).load::<u64>());
    let starts_with =
        |halves: [&[u8; 8]; 2]| first == u64::from_ne_bytes(*halves[0]) && second == u64::from_ne_bytes(*halves[1]);
    if size == NAMESPACED_CAPABILITIES_BYTES && starts_with([b"security", b".capabil"]) {
        let root = u32::from_le(value.plus(size - 4).load());
        return judge(|borrower| borrower.may_set_capabilities(pointer(&context, 1), root));
    }
    // Before Linux 6.2, an ACL is an attribute like any other: 4 bytes, and 8 for each entry.
    if starts_with([b"system.p", b"osix_acl"]) {
        return judge_acl(&context, &Acl { entries: value.plus(4), length: size / 8, entry_size: 8, id_offset: 4 });
    }
    0
}

/// Both hooks start with the mount's idmap and the dentry.
#[inline(always)]
fn judge_acl(context: &LsmContext, acl: &Acl) -> i32 {
    if acl.length <= PLAIN_ACL_ENTRIES {
        return 0;
    }
    judge(|borrower| borrower.may_set_acl(pointer(context, 0), pointer(context, 1), acl))
}

#[lsm]
fn key_alloc(context: LsmContext) -> i32 {
    judge(|borrower| borrower.may_create_key(pointer(&context, 0)))
}

#[lsm]
fn key_permission(context: LsmContext) -> i32 {
    if context.arg::<u32>(2) != KEY_NEED_SETATTR {
        return 0;
    }
    // The lowest bit of the reference says whether the caller possesses the key.
    judge(|borrower| borrower.may_change_key(Address(copied_pointer(&context, 0).0 & !1)))
}

#[lsm]
fn task_fix_setgroups(_context: LsmContext) -> i32 {
    verdict(fence::may_set_groups())
}

#[lsm]
fn capable(context: LsmContext) -> i32 {
    if context.arg::<u32>(2) == CAP_SYS_ADMIN {
        watch::note_administrator(pointer(&context, 0), pointer(&context, 1));
    }
    0
}

#[fentry]
fn retire_userns_sysctls(context: FEntryContext) -> i32 {
    watch::note_death(Address(context.arg(0)));
    0
}

/// The daemon runs this and the next one. They are attached to nothing, and aya's attribute would drop their result.
#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
fn copy_memory(arguments: &[u64; 2]) -> u32 {
    watch::copy(Address(arguments[0]), arguments[1])
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
fn locate_namespace(fd: &u64) -> u32 {
    watch::locate(*fd as u32)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
