//! The broker's programs. They keep lent ids off the host's file systems, and tell the daemon when a
//! borrower is gone and when someone else maps ids from its pools.

#![no_std]
#![no_main]

mod fence;
mod kernel;

use aya_ebpf::bindings::{BPF_EXIST, BPF_F_NO_PREALLOC};
use aya_ebpf::macros::{fentry, fexit, lsm, map};
use aya_ebpf::maps::{HashMap, LruHashMap, Queue, RingBuf};
use aya_ebpf::programs::{FEntryContext, FExitContext, LsmContext};
use isons_ebpf_common::broker::{
    DEATH_RING_BYTES, Grant, LOOK_AGAIN, Loan, MAX_LEASES, Offset, Record, Sighting, touches_a_pool,
};

use fence::Borrower;
use kernel::{Address, INLINE_EXTENTS, extent};

/// By namespace inode.
#[map]
static LOANS: HashMap<u32, Loan> = HashMap::pinned(MAX_LEASES, BPF_F_NO_PREALLOC);
/// By serial number.
#[map]
static RECORDS: HashMap<u32, Record> = HashMap::pinned(MAX_LEASES, BPF_F_NO_PREALLOC);
#[map]
static GRANTS: HashMap<Grant, u8> = HashMap::pinned(MAX_LEASES, BPF_F_NO_PREALLOC);
/// By task, the dentry that a path hook last let it create.
#[map]
static APPROVED: LruHashMap<u64, u64> = LruHashMap::pinned(16_384, 0);
/// Serial numbers.
#[map]
static DEATHS: RingBuf = RingBuf::pinned(DEATH_RING_BYTES, 0);
#[map]
static SIGHTINGS: Queue<Sighting> = Queue::pinned(4096, 0);

const EPERM: i32 = 1;
const RENAME_WHITEOUT: u32 = 4;
/// The bit that tells `O_TMPFILE` from `O_DIRECTORY`.
const O_TMPFILE: u32 = 0o20_000_000;
/// Owner, group, others and mask. Only a longer ACL can name an id.
const PLAIN_ACL_ENTRIES: u32 = 4;

#[inline(always)]
fn judge(allows: impl FnOnce(Borrower) -> bool) -> i32 {
    if Borrower::current().is_none_or(allows) { 0 } else { -EPERM }
}

#[inline(always)]
fn pointer(context: &LsmContext, index: usize) -> Address {
    Address(context.arg(index))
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

#[fentry]
fn vfs_get_tree(_context: FEntryContext) -> i32 {
    fence::forget_approval();
    0
}

#[lsm]
fn path_chown(context: LsmContext) -> i32 {
    judge(|borrower| borrower.may_write_at(pointer(&context, 0)))
}

/// A whiteout is a new inode, left where the file was.
#[lsm]
fn path_rename(context: LsmContext) -> i32 {
    if context.arg::<u32>(4) & RENAME_WHITEOUT == 0 {
        return 0;
    }
    judge(|borrower| borrower.may_write_at(pointer(&context, 0)))
}

/// `O_TMPFILE` passes no other hook, and anyone who holds the file can give it a name.
#[lsm]
fn file_open(context: LsmContext) -> i32 {
    let file = pointer(&context, 0);
    if file.read::<u32>(Offset::FileFlags) & O_TMPFILE == 0 {
        return 0;
    }
    judge(|borrower| borrower.may_write_at(file.member(Offset::FilePath)))
}

#[lsm]
fn inode_set_acl(context: LsmContext) -> i32 {
    if pointer(&context, 3).read::<u32>(Offset::AclLength) <= PLAIN_ACL_ENTRIES {
        return 0;
    }
    judge(|borrower| borrower.may_set_acl(pointer(&context, 0), pointer(&context, 1)))
}

/// Before Linux 6.2, an ACL is an attribute like any other: 4 bytes, and 8 for each entry.
#[lsm]
fn inode_setxattr(context: LsmContext) -> i32 {
    let prefix = [u64::from_ne_bytes(*b"system.p"), u64::from_ne_bytes(*b"osix_acl")];
    let name: [u64; 2] = pointer(&context, 2).load();
    let plain = context.arg::<u64>(4) <= u64::from(4 + 8 * PLAIN_ACL_ENTRIES);
    if plain || name[0] != prefix[0] || name[1] != prefix[1] {
        return 0;
    }
    judge(|borrower| borrower.may_set_acl(pointer(&context, 0), pointer(&context, 1)))
}

/// Runs as a namespace is freed, before its inode number can be reused.
#[fentry]
fn retire_userns_sysctls(context: FEntryContext) -> i32 {
    let inode: u32 = Address(context.arg(0)).read(Offset::NamespaceInode);
    // SAFETY: the value is copied before the entry is removed.
    if let Some(&[serial, ..]) = unsafe { LOANS.get(inode) } {
        // Neither fails: the entry exists, and the ring has room for every lease.
        let _ = LOANS.remove(inode);
        let _ = DEATHS.output::<u32>(serial, 0);
    }
    0
}

#[fexit]
fn proc_uid_map_write(context: FExitContext) -> i32 {
    report_sightings(&context, Offset::NamespaceUidMap);
    0
}

#[fexit]
fn proc_gid_map_write(context: FExitContext) -> i32 {
    report_sightings(&context, Offset::NamespaceGidMap);
    0
}

/// Spares the daemon a scan of /proc for each range that it lends.
#[inline(always)]
fn report_sightings(context: &FExitContext, which: Offset) {
    let sequence = Address(context.arg(0)).follow(Offset::FilePrivate);
    let namespace = sequence.follow(Offset::SeqPrivate);
    if context.arg::<i64>(4) <= 0 || namespace.read::<u32>(Offset::NamespaceLevel) != 1 {
        return;
    }
    let map = namespace.member(which);
    let length: u32 = map.read(Offset::MapLength);
    // SAFETY: the writer's open file keeps the namespace, and so its entry, alive.
    if let Some(&[_, start, count]) = unsafe { LOANS.get(namespace.read::<u32>(Offset::NamespaceInode)) } {
        let first = extent(map, 0);
        if length == 1 && first.outside == start && first.count == count {
            return;
        }
    }
    let mut complete = length <= INLINE_EXTENTS;
    for index in 0..INLINE_EXTENTS {
        let extent = extent(map, index);
        if complete && index < length && touches_a_pool(extent.outside, extent.count) {
            complete = SIGHTINGS.push([extent.outside, extent.count], 0).is_ok();
        }
    }
    if !complete {
        // With this flag a full queue drops its oldest entry, so the push succeeds.
        let _ = SIGHTINGS.push(LOOK_AGAIN, BPF_EXIST.into());
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
