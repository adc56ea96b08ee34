//! Proves on the running kernel that each hook of a new generation refuses what it must, and no more.
//!
//! The trial's namespace maps only its owner's id, which claims nothing, and it has no loan in the pinned tables. So
//! the trial needs no free id, and neither the guard nor an older fence takes notice of it.

use std::fs;

use aya::maps::{Array, MapData};
use isons_ebpf_common::broker::{Hook, IN_FORCE, Stage};
use isons_sys::storing_call::{Creator, StoringCall};
use isons_sys::{Call as _, in_child};
use nix::errno::Errno;

use super::{Sightings, hooks};
use crate::Error;

/// No account has it, since it was once -1. A failed read gives 0, so that id would hide faults.
const ID: u32 = 65_535;

/// Each hook that keeps ids in, and a call that passes it.
const CASES: [(Hook, StoringCall); 23] = [
    (Hook::path_mknod, StoringCall::Create),
    (Hook::path_mkdir, StoringCall::Mkdir),
    (Hook::path_symlink, StoringCall::Symlink),
    (Hook::path_chown, StoringCall::Chown),
    (Hook::path_rename, StoringCall::Whiteout),
    (Hook::inode_create, StoringCall::Create),
    (Hook::inode_mknod, StoringCall::Fifo),
    (Hook::inode_mkdir, StoringCall::Mkdir),
    (Hook::inode_symlink, StoringCall::Symlink),
    (Hook::inode_link, StoringCall::Link),
    (Hook::inode_rename, StoringCall::Whiteout),
    (Hook::inode_setattr, StoringCall::Chown),
    (Hook::inode_set_acl, StoringCall::Acl),
    (Hook::inode_setxattr, StoringCall::Capabilities),
    (Hook::file_open, StoringCall::TmpFile),
    (Hook::msg_queue_alloc_security, StoringCall::Queue),
    (Hook::msg_queue_msgctl, StoringCall::Queue),
    (Hook::sem_alloc_security, StoringCall::Semaphore),
    (Hook::sem_semctl, StoringCall::Semaphore),
    (Hook::shm_alloc_security, StoringCall::Memory),
    (Hook::shm_shmctl, StoringCall::Memory),
    (Hook::key_alloc, StoringCall::Key),
    (Hook::key_permission, StoringCall::Key),
];

/// Puts the generation in force if it passes. `attached` are its hooks.
pub(super) fn run(
    stage: &mut Array<MapData, Stage>,
    attached: &[Hook],
    sightings: &mut Sightings,
) -> Result<(), Error> {
    let namespace = in_child::new_namespace(ID, |process| {
        let write = |map| fs::write(process.join(map), format!("0 {ID} 1")).to("map the trial's namespace");
        write("uid_map").and_then(|()| write("gid_map"))
    })
    .map_err(Error::Untried)?;
    let inode = namespace.inode() as u32;
    let failed = |hook, fault| Err(Error::Unproven { hook: hooks::name(hook), fault });

    for (hook, call) in CASES {
        let hook = match hook {
            _ if attached.contains(&hook) => hook,
            // Before Linux 6.2, an ACL is an attribute like any other.
            Hook::inode_set_acl => Hook::inode_setxattr,
            _ => continue,
        };
        stage.set(0, [hook as u32, inode, ID], 0)?;
        let attempt = |creator| call.attempt(&namespace, creator).map_err(Error::Untried);
        match attempt(Creator::Caller)? {
            // A kernel without System V objects has nothing to refuse.
            Err(Errno::EPERM | Errno::ENOSYS) => {}
            Err(other) => return failed(hook, format!("was not reached, since the test failed with {other}")),
            Ok(()) => return failed(hook, "let a lent id be stored on the host".into()),
        }
        if attempt(Creator::NamespaceRoot)? == Err(Errno::EPERM) {
            return failed(hook, "refused a borrower what is its own".into());
        }
    }

    let new_maps = sightings.collect()?;
    if !new_maps.is_incomplete && !new_maps.mapped.contains(&(inode, vec![ID..ID + 1; 2])) {
        return failed(Hook::capable, "did not report a new map".into());
    }
    Ok(stage.set(0, [IN_FORCE, 0, 0], 0)?)
}
