//! Tells the daemon which namespaces to look at, and lets it look.

use aya_ebpf::Global;
use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use isons_ebpf_common::broker::{COPIED, NOT_MAPPED, Offset, PoolBounds, Window, mapped_mark};

use crate::kernel::{Address, offset, task};
use crate::{DEATHS, LOANS, MARKS, SIGHTED, SIGHTINGS_LOST, WINDOW, is_in_force};

#[unsafe(no_mangle)]
static POOLS: Global<PoolBounds> = Global::new([[0; 2]; 2]);

const CAP_SETGID: u32 = 6;
const CAP_SETUID: u32 = 7;

/// Every write of a map first asks whether its file's credentials administer the namespace. Other calls ask
/// that too, so this says only where to look.
#[inline(always)]
pub(crate) fn note_administrator(cred: Address, namespace: Address) {
    let level: u32 = namespace.read(Offset::NamespaceLevel);
    if level == 0 || (has_map(namespace, Offset::NamespaceUidMap) && has_map(namespace, Offset::NamespaceGidMap)) {
        return;
    }
    let inode: u32 = namespace.read(Offset::NamespaceInode);
    if is_in_force() {
        disown_if_new(namespace, inode);
    }
    if level == 1
        && can_map_a_pool(cred)
        && SIGHTED.push([namespace.0, inode.into()], 0).is_err()
        && let Some(lost) = SIGHTINGS_LOST.get_ptr_mut(0)
    {
        // SAFETY: an array's entry is never freed.
        unsafe { lost.write(1) }
    }
}

/// A new namespace can get both the inode and the address of one whose end went unnoticed. It differs in having
/// no map yet, and cannot get one without passing here.
#[inline(always)]
fn disown_if_new(namespace: Address, inode: u32) {
    // SAFETY: if the entry is replaced meanwhile, there is no mark with both this serial and this inode.
    let Some(&[serial, ..]) = (unsafe { LOANS.get(inode) }) else { return };
    let mark = mapped_mark(serial, inode);
    // In this order, since the daemon writes the map before the mark.
    if MARKS.get_ptr(mark).is_some() && !has_map(namespace, Offset::NamespaceUidMap) && MARKS.remove(mark).is_ok() {
        hint(serial);
    }
}

/// Without a capability on the host, a writer can map only its own ids.
#[inline(always)]
fn can_map_a_pool(cred: Address) -> bool {
    let on_the_host = cred.follow(Offset::CredNamespace).read::<u32>(Offset::NamespaceLevel) == 0;
    (on_the_host && cred.read::<u32>(Offset::CredCapabilities) & (1 << CAP_SETUID | 1 << CAP_SETGID) != 0)
        || is_in_a_pool(cred.read(Offset::CredEuid))
        || is_in_a_pool(cred.read(Offset::CredEgid))
}

#[inline(always)]
fn is_in_a_pool(id: u32) -> bool {
    let [singles, blocks] = POOLS.load();
    (singles[0]..singles[1]).contains(&id) || (blocks[0]..blocks[1]).contains(&id)
}

#[inline(always)]
fn has_map(namespace: Address, which: Offset) -> bool {
    namespace.member(which).read::<u32>(Offset::MapLength) != 0
}

/// Runs as a namespace is freed, before its inode number can be reused.
#[inline(always)]
pub(crate) fn note_death(namespace: Address) {
    let inode: u32 = namespace.read(Offset::NamespaceInode);
    // SAFETY: the daemon checks each hint, so a value that is replaced meanwhile does no harm.
    if let Some(&[serial, ..]) = unsafe { LOANS.get(inode) } {
        // The daemon may have been quicker.
        let _ = LOANS.remove(inode);
        hint(serial);
    }
}

#[inline(always)]
fn hint(serial: u32) {
    // The daemon's next sweep makes up for one that is lost.
    let _ = DEATHS.output::<u32>(serial, 0);
}

/// Puts `length` bytes of the kernel's memory in the window.
#[inline(always)]
pub(crate) fn copy(from: Address, length: u64) -> u32 {
    let Some(window) = WINDOW.get_ptr_mut(0).filter(|_| length <= size_of::<Window>() as u64) else { return 0 };
    // SAFETY: the window is long enough, and the helper checks the address.
    match unsafe { bpf_probe_read_kernel(window.cast(), length as u32, from.0 as *const _) } {
        0 => COPIED,
        _ => NOT_MAPPED,
    }
}

/// Puts in the window the address of the namespace that the caller has open as `fd`.
#[inline(always)]
pub(crate) fn locate(fd: u32) -> u32 {
    let files = task().follow(Offset::TaskFiles).follow(Offset::FilesTable).follow(Offset::TableFiles);
    let file: Address = files.plus(fd.wrapping_mul(size_of::<Address>() as u32)).load();
    let common = file.follow(Offset::FileInode).follow(Offset::InodePrivate);
    let Some(window) = WINDOW.get_ptr_mut(0) else { return 0 };
    // SAFETY: a map's value is aligned to eight bytes.
    unsafe { window.cast::<u64>().write(common.0.wrapping_sub(offset(Offset::NamespaceCommon).into())) };
    COPIED
}
