//! Reads kernel structs and the arguments of hooks, at the places that the loader found.

use aya_ebpf::helpers::generated::{bpf_get_current_task, bpf_get_func_arg, bpf_loop, bpf_probe_read_kernel};
use aya_ebpf::{EbpfContext, Global};
use isons_ebpf_common::broker::{
    EXTENT_BYTES, HOOKS, Hook, INLINE_EXTENTS, MAX_PARAMETERS, Offset, Offsets, Positions,
};

#[unsafe(no_mangle)]
static OFFSETS: Global<Offsets> = Global::new([0; size_of::<Offsets>() / 4]);

#[unsafe(no_mangle)]
static POSITIONS: Global<Positions> = Global::new([[0; MAX_PARAMETERS]; HOOKS.len()]);

/// The kernel's limit on nested user namespaces.
const MAX_LEVEL: u32 = 33;

#[inline(always)]
pub(crate) fn offset(field: Offset) -> u32 {
    // SAFETY: `Global` is a transparent wrapper, and the enum indexes the table. Its own `load`
    // would copy the whole table to the stack.
    unsafe { (&raw const OFFSETS).cast::<u32>().add(field as usize).read_volatile() }
}

/// An argument of a hook. It is read only when it is needed.
#[derive(Clone, Copy)]
pub(crate) struct Argument {
    context: *mut core::ffi::c_void,
    /// Its entry in the table of positions.
    entry: usize,
}

/// The arguments that [`HOOKS`] lists for `hook`, in that order.
#[inline(always)]
pub(crate) fn arguments<const N: usize>(context: &impl EbpfContext, hook: Hook) -> [Argument; N] {
    const { assert!(N <= MAX_PARAMETERS) };
    core::array::from_fn(|index| Argument { context: context.as_ptr(), entry: hook as usize * MAX_PARAMETERS + index })
}

impl Argument {
    /// The verifier lets a program load an argument only from a fixed place, so a helper fetches it.
    #[inline(always)]
    pub(crate) fn address(self) -> Address {
        let mut value = 0;
        // SAFETY: the entry lies within the table, as in `offset`. The helper checks the position.
        unsafe {
            let position = (&raw const POSITIONS).cast::<u32>().add(self.entry).read_volatile();
            bpf_get_func_arg(self.context, position, &raw mut value);
        }
        Address(value)
    }

    #[inline(always)]
    pub(crate) fn number(self) -> u32 {
        self.address().0 as u32
    }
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
        let mut value = T::default();
        // SAFETY: the helper checks the address, and callers read only plain numbers. It writes zeros if it fails,
        // which spares the verifier a branch.
        unsafe { bpf_probe_read_kernel((&raw mut value).cast(), size_of::<T>() as u32, self.0 as *const _) };
        value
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

#[inline(always)]
pub(crate) fn task() -> Address {
    // SAFETY: the helper takes no argument.
    Address(unsafe { bpf_get_current_task() })
}

/// The credentials with which the current task acts.
#[inline(always)]
pub(crate) fn cred() -> Address {
    task().follow(Offset::TaskCred)
}

/// The ancestor of a user namespace that is a child of the host's. Its lease covers all below it.
#[inline(always)]
pub(crate) fn outermost(mut namespace: Address) -> Option<Address> {
    match namespace.read::<u32>(Offset::NamespaceLevel) {
        0 => return None,
        1 => {}
        level => repeat(level.min(MAX_LEVEL) - 1, |_| {
            namespace = namespace.follow(Offset::NamespaceParent);
            true
        }),
    }
    Some(namespace)
}

/// Calls `step` with 0, 1 and so on, up to `times` times, for as long as it returns true.
///
/// The verifier walks every round of a plain loop, which takes seconds. Linux 6.1 checks a step as if it ran
/// once, so a step must not branch on what starts as a constant and changes later.
#[inline(always)]
pub(crate) fn repeat<F: FnMut(u32) -> bool>(times: u32, mut step: F) {
    extern "C" fn call<F: FnMut(u32) -> bool>(index: u32, step: &mut F) -> u64 {
        // The verifier must see that this is 0 or 1, so the compiler must not.
        core::hint::black_box(u64::from(!step(index))) & 1
    }
    // SAFETY: the helper passes the context on to the callback, and is done with both when it returns.
    unsafe { bpf_loop(times, call::<F> as *mut _, (&raw mut step).cast(), 0) };
}

/// The start of `struct uid_gid_extent`.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Extent {
    pub(crate) inside: u32,
    pub(crate) outside: u32,
}

/// Zeros after the last one.
#[inline(always)]
pub(crate) fn extent(map: Address, index: u32) -> Extent {
    let extents = match map.read::<u32>(Offset::MapLength) {
        ..=INLINE_EXTENTS => map.member(Offset::MapExtents),
        _ => map.follow(Offset::MapExtents),
    };
    extents.plus(index * EXTENT_BYTES).load()
}
