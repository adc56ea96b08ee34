//! Calls of the kernel's functions, which aya cannot link.

use aya::Btf;
use aya_obj::btf::BtfKind;

const CALL: u8 = 0x85;
/// `BPF_PSEUDO_KFUNC_CALL`, in the half of the byte that names the source register.
const OF_A_KERNEL_FUNCTION: u8 = if cfg!(target_endian = "little") { 0x20 } else { 0x02 };

/// A copy of `object` in which each call of the helper numbered `placeholder` goes to the kernel's `function`.
/// `None` if the kernel has no such function.
pub fn link_function(object: &[u8], placeholder: u32, function: &str, btf: &Btf) -> Option<Vec<u8>> {
    let id = btf.id_by_type_name_kind(function, BtfKind::Func).ok()?;
    let (unlinked, linked) = (call(0, placeholder), call(OF_A_KERNEL_FUNCTION, id));
    let mut object = object.to_vec();
    // A section of instructions is aligned to their size.
    for instruction in object.as_chunks_mut().0.iter_mut().filter(|instruction| **instruction == unlinked) {
        *instruction = linked;
    }
    Some(object)
}

/// The id by which a program names the kernel's `struct name`.
pub fn struct_id(name: &str, btf: &Btf) -> Option<u32> {
    btf.id_by_type_name_kind(name, BtfKind::Struct).ok()
}

fn call(registers: u8, target: u32) -> [u8; 8] {
    let [a, b, c, d] = target.to_ne_bytes();
    [CALL, registers, 0, 0, a, b, c, d]
}
