//! Finds the hooks' arguments for the programs. Linux 6.9 and 7.4 put an idmap before some.

use isons_ebpf_common::broker::{HOOKS, Hook, Positions};
use isons_sys::btf::{BtfError, KernelTypes};

/// The function whose program hints at a namespace's end. All the others are LSM hooks.
pub(super) const DEATH_HINT: Hook = Hook::retire_userns_sysctls;
/// What Linux 6.1 lacks, or a kernel without keys or sysctls.
const OPTIONAL: [Hook; 4] = [Hook::inode_set_acl, Hook::key_alloc, Hook::key_permission, DEATH_HINT];

pub(super) fn name(hook: Hook) -> &'static str {
    HOOKS[hook as usize].1
}

fn function(hook: Hook) -> String {
    format!("{}{}", if hook == DEATH_HINT { "" } else { "bpf_lsm_" }, name(hook))
}

/// Those that this kernel has, or must have.
pub(super) fn wanted(types: &KernelTypes) -> Vec<Hook> {
    let hooks = HOOKS.iter().map(|&(hook, ..)| hook);
    hooks.filter(|&hook| !OPTIONAL.contains(&hook) || types.has_function(&function(hook))).collect()
}

pub(super) fn positions(types: &KernelTypes) -> Result<Positions, BtfError> {
    let mut positions: Positions = [[0; _]; _];
    for hook in wanted(types) {
        let function = function(hook);
        for (index, &parameter) in HOOKS[hook as usize].2.iter().enumerate() {
            positions[hook as usize][index] = match types.position(&function, parameter) {
                // Its name in Linux 6.1.
                Err(error) if parameter == "idmap" => types.position(&function, "mnt_userns").map_err(|_| error)?,
                position => position?,
            };
        }
    }
    Ok(positions)
}
