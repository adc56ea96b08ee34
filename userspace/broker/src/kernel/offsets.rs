//! Finds the kernel's fields for the programs. They move between versions, and with the patches.

use isons_ebpf_common::broker::{NO_OFFSET, Offset, Offsets};
use isons_sys::btf::{BtfError, KernelTypes};

const FIELDS: [(Offset, &str, &str); 29] = [
    (Offset::TaskCred, "task_struct", "cred"),
    (Offset::TaskRealCred, "task_struct", "real_cred"),
    (Offset::CredNamespace, "cred", "user_ns"),
    (Offset::NamespaceParent, "user_namespace", "parent"),
    (Offset::NamespaceLevel, "user_namespace", "level"),
    (Offset::NamespaceInode, "user_namespace", "ns.inum"),
    (Offset::NamespaceUidMap, "user_namespace", "uid_map"),
    (Offset::NamespaceGidMap, "user_namespace", "gid_map"),
    (Offset::MapLength, "uid_gid_map", "nr_extents"),
    (Offset::MapExtents, "uid_gid_map", "extent"),
    (Offset::PathMount, "path", "mnt"),
    (Offset::PathDentry, "path", "dentry"),
    (Offset::MountRoot, "vfsmount", "mnt_root"),
    (Offset::MountPublic, "mount", "mnt"),
    (Offset::MountId, "mount", "mnt_id"),
    (Offset::DentryParent, "dentry", "d_parent"),
    (Offset::DentryInode, "dentry", "d_inode"),
    (Offset::InodeSuper, "inode", "i_sb"),
    (Offset::InodeNumber, "inode", "i_ino"),
    (Offset::InodeUid, "inode", "i_uid"),
    (Offset::SuperNamespace, "super_block", "s_user_ns"),
    (Offset::SuperMagic, "super_block", "s_magic"),
    (Offset::SuperFlags, "super_block", "s_flags"),
    (Offset::SuperDevice, "super_block", "s_dev"),
    (Offset::FileFlags, "file", "f_flags"),
    (Offset::FilePath, "file", "f_path"),
    (Offset::FilePrivate, "file", "private_data"),
    (Offset::SeqPrivate, "seq_file", "private"),
    (Offset::AclLength, "posix_acl", "a_count"),
];

pub(super) fn find(types: &KernelTypes) -> Result<Offsets, BtfError> {
    let at = |name, field| types.field(name, field).map(|field| field.offset);
    let mut offsets: Offsets = [NO_OFFSET; _];
    for (index, name, field) in FIELDS {
        offsets[index as usize] = at(name, field)?;
    }
    // A mount's idmap was a namespace in Linux 6.1, then pointed to one, and now has its own maps.
    offsets[Offset::MountIdmap as usize] = at("vfsmount", "mnt_idmap").or_else(|_| at("vfsmount", "mnt_userns"))?;
    offsets[Offset::IdmapHolder as usize] = at("mnt_idmap", "owner").unwrap_or(NO_OFFSET);
    offsets[Offset::IdmapUidMap as usize] = at("mnt_idmap", "uid_map").or_else(|_| at("user_namespace", "uid_map"))?;
    Ok(offsets)
}
