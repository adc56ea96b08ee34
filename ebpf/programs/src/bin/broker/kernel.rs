//! Reads kernel structs at the offsets that the loader found.

use aya_ebpf::Global;
use aya_ebpf::helpers::bpf_probe_read_kernel;
use isons_ebpf_common::broker::{Offset, Offsets};

#[unsafe(no_mangle)]
static OFFSETS: Global<Offsets> = Global::new([0; size_of::<Offsets>() / 4]);

/// The kernel's limit on nested user namespaces.
const MAX_LEVEL: u32 = 33;

#[inline(always)]
pub(crate) fn offset(field: Offset) -> u32 {
    // SAFETY: `Global` is a transparent wrapper, and the enum indexes the table. Its own `load`
    // would copy the whole table to the stack.
    unsafe { (&raw const OFFSETS).cast::<u32>().add(field as usize).read_volatile() }
}

/// The address of a kernel struct.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Address(pub(crate) u64);

impl Address {
    #[inline(always)]
    pub(crate) fn member(self, field: Offset) -> Self {
        self.plus(offset(field))
    }

    #[inline(always)]
    pub(crate) fn plus(self, bytes: u32) -> Self {
        Self(self.0.wrapping_add(bytes.into()))
    }

    /// Zero if the address is null.
    #[inline(always)]
    pub(crate) fn load<T: Default>(self) -> T {
        // SAFETY: the helper checks the address, and callers read only plain numbers.
        unsafe { bpf_probe_read_kernel(self.0 as *const T) }.unwrap_or_default()
    }

    #[inline(always)]
    pub(crate) fn read<T: Default>(self, field: Offset) -> T {
        self.member(field).load()
    }

    #[inline(always)]
    pub(crate) fn follow(self, field: Offset) -> Self {
        self.read(field)
    }
}

/// The ancestor of a user namespace that is a child of the host's. Only those borrow.
#[inline(always)]
pub(crate) fn outermost(mut namespace: Address) -> Option<Address> {
    for _ in 0..MAX_LEVEL {
        match namespace.read::<u32>(Offset::NamespaceLevel) {
            0 => break,
            1 => return Some(namespace),
            _ => namespace = namespace.follow(Offset::NamespaceParent),
        }
    }
    None
}

/// `struct uid_gid_extent`.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Extent {
    pub(crate) inside: u32,
    pub(crate) outside: u32,
    pub(crate) count: u32,
}

/// A map keeps this many extents in place, and more than that elsewhere.
pub(crate) const INLINE_EXTENTS: u32 = 5;

#[inline(always)]
pub(crate) fn extent(map: Address, index: u32) -> Extent {
    map.member(Offset::MapExtents).plus(index * size_of::<Extent>() as u32).load()
}
