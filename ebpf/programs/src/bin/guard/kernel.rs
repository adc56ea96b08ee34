//! Reads the kernel's structures, at the offsets that the loader found in its BTF.

use core::mem::MaybeUninit;

use aya_ebpf::helpers::generated::{
    bpf_get_current_comm, bpf_get_current_task, bpf_ktime_get_boot_ns, bpf_probe_read_kernel, bpf_probe_read_kernel_str,
};
use aya_ebpf::helpers::{bpf_get_current_pid_tgid, bpf_get_current_uid_gid};
use isons_ebpf_common::{
    CgroupPath, Extent, Host, Kernel, Kind, Lineage, MAX_EXTENTS, Map, Namespace, Offsets, Write, Writer,
};

use crate::{Bpf, maps};

/// The kernel's `UID_GID_MAP_MAX_BASE_EXTENTS`: a longer map is stored outside the namespace.
const INLINE_EXTENTS: u32 = 5;
const MAX_NS_LEVEL: u32 = 33;

// SAFETY: it is made of integers. The loader sets it.
#[unsafe(no_mangle)]
static OFFSETS: Offsets = unsafe { core::mem::zeroed() };

macro_rules! offset {
    ($field:ident) => {
        // SAFETY: a read of a static, volatile because the compiler must not assume its zeros.
        u64::from(unsafe { (&raw const OFFSETS.$field).read_volatile() })
    };
}

/// Copies `len` bytes from any address, or zeros if it is not mapped.
///
/// # Safety
/// `len` must not exceed the size of `to`, and any bytes must be valid for it.
#[inline(always)]
unsafe fn copy<T>(to: &mut T, len: u32, from: u64) -> bool {
    // SAFETY: the caller's promise covers `to`, and the helper checks `from`.
    unsafe { bpf_probe_read_kernel(core::ptr::from_mut(to).cast(), len, from as *const _) == 0 }
}

#[inline(always)]
fn read_u64(address: u64) -> u64 {
    let mut value = 0;
    // SAFETY: an integer of that size.
    unsafe { copy(&mut value, 8, address) };
    value
}

#[inline(always)]
fn read_u32(address: u64) -> u32 {
    let mut value = 0;
    // SAFETY: an integer of that size.
    unsafe { copy(&mut value, 4, address) };
    value
}

/// A whole `kuid_t` or `kgid_t`.
#[inline(always)]
fn read_id(address: u64) -> u64 {
    if offset!(id_size) == 8 { read_u64(address) } else { read_u32(address).into() }
}

/// Copies a string and its NUL, cut to `N` bytes, and returns how many that was: 1 if it cannot be read.
///
/// # Safety
/// `to` must be valid for writes.
#[inline(always)]
unsafe fn read_string<const N: usize>(to: *mut [u8; N], from: u64) -> usize {
    // SAFETY: the helper writes at most `N` bytes.
    unsafe { bpf_probe_read_kernel_str(to.cast(), N as u32, from as *const _) }.max(1) as usize
}

/// The length of a string of under 4,096 bytes.
#[inline(always)]
pub fn string_len(address: u64) -> u32 {
    const CHUNK: usize = 256;
    let mut chunk = MaybeUninit::<[u8; CHUNK + 1]>::uninit();
    for start in (0..4096).step_by(CHUNK) {
        // SAFETY: the pointer is to a local.
        let len = unsafe { read_string(chunk.as_mut_ptr(), address + start as u64) } - 1;
        if len < CHUNK {
            return (start + len) as u32;
        }
    }
    0
}

/// The credentials with which a file was opened.
#[inline(always)]
pub fn opener(file: u64) -> u64 {
    read_u64(file + offset!(file_cred))
}

/// The namespace of an open `uid_map` or `gid_map`.
#[inline(always)]
pub fn target(file: u64) -> u64 {
    read_u64(read_u64(file + offset!(file_private)) + offset!(seq_private))
}

#[inline(always)]
pub fn parent(ns: u64) -> u64 {
    read_u64(ns + offset!(ns_parent))
}

/// The address and inode of the user namespace behind a descriptor, if it is one.
#[inline(always)]
pub fn namespace_of(file: u64) -> Option<(u64, u32)> {
    let ns = read_u64(read_u64(file + offset!(file_inode)) + offset!(inode_private)) - offset!(ns_common);
    is_user_namespace(ns).then(|| (ns, read_u32(ns + offset!(ns_inode))))
}

#[inline(always)]
fn is_user_namespace(ns: u64) -> bool {
    let current = read_u64(read_u64(current_task() + offset!(task_cred)) + offset!(cred_ns));
    read_u64(ns + offset!(ns_ops)) == read_u64(current + offset!(ns_ops))
}

#[inline(always)]
fn current_task() -> u64 {
    // SAFETY: the helper takes nothing.
    unsafe { bpf_get_current_task() }
}

#[inline(always)]
fn map_of(ns: u64, kind: Kind) -> u64 {
    ns + if kind == Kind::UID { offset!(ns_uid_map) } else { offset!(ns_gid_map) }
}

/// A [`CgroupPath`] being built, with room to append a whole name at any place in it.
#[repr(C)]
pub struct PathBuffer {
    path: CgroupPath,
    overflow: [u8; 264],
    /// Kept here, where the verifier does not track it.
    len: u64,
}

/// The cgroup v2 path of the current task.
#[inline(never)]
fn read_cgroup(path: &mut CgroupPath) {
    /// A path that is deeper has been cut already.
    const MAX_LEVEL: u32 = CgroupPath::CAPACITY as u32 / 2;

    let Some(buffer) = maps::path_buffer() else { return };
    (buffer.path, buffer.len) = (CgroupPath::ROOT, 1);
    let cgroup = read_u64(read_u64(current_task() + offset!(task_cgroups)) + offset!(cgroups_default));
    let levels = read_u32(cgroup + offset!(cgroup_level)).min(MAX_LEVEL);
    let mut state = (buffer, cgroup + offset!(cgroup_ancestors) + 8);
    Bpf::repeat(levels, &mut state, |(buffer, below_root), index| {
        let ancestor = read_u64(*below_root + 8 * u64::from(index));
        let name = read_u64(read_u64(ancestor + offset!(cgroup_node)) + offset!(node_name));
        let start = 4 + buffer.len as usize % 256;
        // SAFETY: 256 bytes from an offset under 260 lie within `path` and `overflow`.
        let free = unsafe { &mut *core::ptr::from_mut(*buffer).cast::<u8>().add(start).cast::<[u8; 256]>() };
        // SAFETY: the pointer is from a reference.
        let copied = unsafe { read_string(free, name) };
        free[(copied - 1) % 256] = b'/';
        buffer.len += copied as u64;
        if buffer.len < CgroupPath::CAPACITY as u64 {
            core::ops::ControlFlow::Continue(())
        } else {
            core::ops::ControlFlow::Break(())
        }
    });
    isons_ebpf_common::copy(path, &state.0.path);
}

impl Kernel for Bpf {
    #[inline(always)]
    fn is_alive(&self, ns: u64, inode: u32) -> bool {
        is_alive(ns, inode)
    }

    #[inline(always)]
    fn is_mapped(&self, ns: u64, kind: Kind) -> bool {
        read_u32(map_of(ns, kind) + offset!(map_len)) != 0
    }

    #[inline(always)]
    fn read_map(&self, ns: u64, kind: Kind, map: &mut Map) {
        read_map(map_of(ns, kind), map);
    }

    #[inline(always)]
    fn read_lineage(&self, ns: u64, lineage: &mut Lineage) {
        read_lineage(ns, lineage);
    }

    #[inline(always)]
    fn read_text(&self, write: &Write, text: &mut [u8; 4096]) -> bool {
        // SAFETY: the length is under 4,096.
        write.text != 0 && unsafe { copy(text, write.len % 4096, write.text) }
    }

    #[inline(always)]
    fn read_origin(&self, write: &Write, namespace: &mut Namespace) {
        let inode = read_u64(write.file + offset!(file_inode));
        namespace.process = read_u64(inode - offset!(pid_to_inode));
        namespace.pid = read_u32(namespace.process + offset!(pid_number));
        namespace.by_root = (read_id(opener(write.file) + offset!(cred_uid)) == 0).into();
        read_cgroup(&mut namespace.cgroup);
    }

    #[inline(always)]
    fn process_exists(&self, process: u64, pid: u32) -> bool {
        read_u32(process + offset!(pid_number)) == pid && read_u64(process + offset!(pid_task)) != 0
    }

    #[inline(always)]
    fn read_writer(&self, writer: &mut Writer) {
        (writer.pid, writer.uid) = ((bpf_get_current_pid_tgid() >> 32) as u32, bpf_get_current_uid_gid() as u32);
        // SAFETY: the helper writes at most that many bytes.
        unsafe { bpf_get_current_comm(writer.command.as_mut_ptr().cast(), writer.command.len() as u32) };
    }

    #[inline(always)]
    fn now(&self) -> u64 {
        // SAFETY: the helper takes nothing.
        unsafe { bpf_ktime_get_boot_ns() }
    }
}

#[inline(never)]
fn is_alive(ns: u64, inode: u32) -> bool {
    read_u32(ns + offset!(ns_count)) != 0 && read_u32(ns + offset!(ns_inode)) == inode && is_user_namespace(ns)
}

#[inline(never)]
fn read_map(address: u64, map: &mut Map) {
    map.len = read_u32(address + offset!(map_len)).min(MAX_EXTENTS as u32);
    let extents = if map.len <= INLINE_EXTENTS {
        address + offset!(map_inline)
    } else {
        read_u64(address + offset!(map_forward))
    };
    // The verifier needs a mask that the compiler cannot drop.
    // SAFETY: a read of a live reference.
    let len = unsafe { (&raw const map.len).read_volatile() } % map.extents.len() as u32;
    // SAFETY: the array has room for `len` extents, which are integers.
    unsafe { copy(&mut map.extents, len * size_of::<Extent>() as u32, extents) };
}

#[inline(never)]
fn read_lineage(ns: u64, lineage: &mut Lineage) {
    lineage.parent = parent(ns);
    lineage.owner = read_id(ns + offset!(ns_owner));
    lineage.parent_owner = read_id(lineage.parent + offset!(ns_owner));
    lineage.own = [lineage.owner as u32, read_id(ns + offset!(ns_group)) as u32];
    lineage.inode = read_u32(ns + offset!(ns_inode));
    lineage.level = read_u32(ns + offset!(ns_level));
    let mut top = ns;
    for _ in 1..lineage.level.min(MAX_NS_LEVEL) {
        top = parent(top);
    }
    lineage.top_owner = read_id(top + offset!(ns_owner)) as u32;
    lineage.top_inode = read_u32(top + offset!(ns_inode));
}
