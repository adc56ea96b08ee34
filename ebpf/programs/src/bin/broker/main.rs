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

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::{fentry, lsm, map};
use aya_ebpf::maps::{Array, HashMap, LruHashMap, Queue, RingBuf};
use aya_ebpf::programs::{FEntryContext, LsmContext};
use isons_ebpf_common::broker::{
    DEATH_RING_BYTES, Details, Grant, Hook, IN_FORCE, Loan, MAX_LEASES, Mark, Offset, Record, Sighting, Stage, Window,
};

use fence::{Acl, Borrower};
use kernel::{Address, Argument, arguments, offset};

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
#[map]
static STAGE: Array<Stage> = Array::with_max_entries(1, 0);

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
fn is_in_force() -> bool {
    STAGE.get(0).is_some_and(|stage| stage[0] == IN_FORCE)
}

#[inline(always)]
fn judge(hook: Hook, allows: impl FnOnce(Borrower) -> bool) -> i32 {
    verdict(Borrower::current(hook).is_none_or(allows))
}

/// Hooks that put a directory and a dentry to a method of [`Borrower`].
macro_rules! hooks {
    ($method:ident: $($hook:ident),*) => {$(
        #[lsm]
        fn $hook(context: LsmContext) -> i32 {
            let [directory, dentry] = arguments(&context, Hook::$hook);
            judge(Hook::$hook, |borrower| borrower.$method(directory.address(), dentry.address()))
        }
    )*};
}
hooks!(may_create_at: path_mknod, path_mkdir, path_symlink);
hooks!(may_create: inode_create, inode_mknod, inode_mkdir, inode_symlink);
hooks!(may_name: inode_link, inode_rename);

/// For each kind of System V object, the hook that makes one and the hook that changes one.
macro_rules! ipc_hooks {
    ($($create:ident $control:ident),*) => {$(
        #[lsm]
        fn $create(_context: LsmContext) -> i32 {
            judge(Hook::$create, |borrower| borrower.may_create_ipc())
        }

        #[lsm]
        fn $control(context: LsmContext) -> i32 {
            let [command] = arguments(&context, Hook::$control);
            if command.number() != IPC_SET {
                return 0;
            }
            judge(Hook::$control, |borrower| borrower.may_chown_ipc())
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
    let [path, uid, gid] = arguments(&context, Hook::path_chown);
    judge(Hook::path_chown, |borrower| borrower.may_chown(path.address(), uid.number(), gid.number()))
}

#[lsm]
fn inode_setattr(context: LsmContext) -> i32 {
    let [dentry, attributes] = arguments(&context, Hook::inode_setattr);
    judge(Hook::inode_setattr, |borrower| borrower.may_set_attributes(dentry.address(), attributes.address()))
}

/// A whiteout is a new inode, left where the file was.
#[lsm]
fn path_rename(context: LsmContext) -> i32 {
    let [directory, flags] = arguments(&context, Hook::path_rename);
    if flags.number() & RENAME_WHITEOUT == 0 {
        return 0;
    }
    judge(Hook::path_rename, |borrower| borrower.may_own_a_file_at(directory.address()))
}

/// `O_TMPFILE` passes no other hook, and anyone who holds the file can give it a name.
#[lsm]
fn file_open(context: LsmContext) -> i32 {
    let [file] = arguments(&context, Hook::file_open);
    let file = file.address();
    if file.read::<u32>(Offset::FileFlags) & O_TMPFILE == 0 {
        return 0;
    }
    judge(Hook::file_open, |borrower| borrower.may_own_a_file_at(file.member(Offset::FilePath)))
}

#[lsm]
fn inode_set_acl(context: LsmContext) -> i32 {
    let [idmap, dentry, acl] = arguments(&context, Hook::inode_set_acl);
    let acl = acl.address();
    let id_offset = offset(Offset::AclEntryId);
    let acl = Acl {
        entries: acl.member(Offset::AclEntries),
        length: acl.read(Offset::AclLength),
        entry_size: id_offset + offset(Offset::IdSize),
        id_offset,
    };
    judge_acl(Hook::inode_set_acl, idmap, dentry, &acl)
}

#[lsm]
fn inode_setxattr(context: LsmContext) -> i32 {
    let [idmap, dentry, name, value, size] = arguments(&context, Hook::inode_setxattr);
    let name = name.address();
    let value = value.address();
    let size = size.number();
    let [first, second] = [0, 8].map(|at| name.plus(at).load::<u64>());
    let starts_with =
        |halves: [&[u8; 8]; 2]| first == u64::from_ne_bytes(*halves[0]) && second == u64::from_ne_bytes(*halves[1]);
    if size == NAMESPACED_CAPABILITIES_BYTES && starts_with([b"security", b".capabil"]) {
        let root = u32::from_le(value.plus(size - 4).load());
        return judge(Hook::inode_setxattr, |borrower| borrower.may_set_capabilities(dentry.address(), root));
    }
    // Before Linux 6.2, an ACL is an attribute like any other: 4 bytes, and 8 for each entry.
    if starts_with([b"system.p", b"osix_acl"]) {
        let acl = Acl { entries: value.plus(4), length: size / 8, entry_size: 8, id_offset: 4 };
        return judge_acl(Hook::inode_setxattr, idmap, dentry, &acl);
    }
    0
}

#[inline(always)]
fn judge_acl(hook: Hook, idmap: Argument, dentry: Argument, acl: &Acl) -> i32 {
    if acl.length <= PLAIN_ACL_ENTRIES {
        return 0;
    }
    judge(hook, |borrower| borrower.may_set_acl(idmap.address(), dentry.address(), acl))
}

#[lsm]
fn key_alloc(context: LsmContext) -> i32 {
    let [key] = arguments(&context, Hook::key_alloc);
    judge(Hook::key_alloc, |borrower| borrower.may_create_key(key.address()))
}

#[lsm]
fn key_permission(context: LsmContext) -> i32 {
    let [reference, need] = arguments(&context, Hook::key_permission);
    if need.number() != KEY_NEED_SETATTR {
        return 0;
    }
    // The lowest bit of the reference says whether the caller possesses the key.
    judge(Hook::key_permission, |borrower| borrower.may_change_key(Address(reference.address().0 & !1)))
}

#[lsm]
fn task_fix_setgroups(_context: LsmContext) -> i32 {
    verdict(!is_in_force() || fence::may_set_groups())
}

#[lsm]
fn capable(context: LsmContext) -> i32 {
    let [cred, namespace, capability] = arguments(&context, Hook::capable);
    if capability.number() == CAP_SYS_ADMIN {
        watch::note_administrator(cred.address(), namespace.address());
    }
    0
}

#[fentry]
fn retire_userns_sysctls(context: FEntryContext) -> i32 {
    let [namespace] = arguments(&context, Hook::retire_userns_sysctls);
    if is_in_force() {
        watch::note_death(namespace.address());
    }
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
