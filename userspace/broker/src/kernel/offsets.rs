//! Finds the kernel's fields for the programs. They move between versions, and with the patches.

use isons_ebpf_common::broker::{NO_OFFSET, Offset, Offsets};
use isons_sys::btf::{BtfError, KernelTypes};

const FIELDS: &[(Offset, &str, &str)] = &[
    (Offset::TaskCred, "task_struct", "cred"),
    (Offset::TaskRealCred, "task_struct", "real_cred"),
    (Offset::TaskFiles, "task_struct", "files"),
    (Offset::TaskNamespaces, "task_struct", "nsproxy"),
    (Offset::CredNamespace, "cred", "user_ns"),
    (Offset::CredEuid, "cred", "euid"),
    (Offset::CredEgid, "cred", "egid"),
    (Offset::CredFsuid, "cred", "fsuid"),
    (Offset::CredFsgid, "cred", "fsgid"),
    (Offset::CredCapabilities, "cred", "cap_effective"),
    (Offset::CredGroups, "cred", "group_info"),
    (Offset::GroupsLength, "group_info", "ngroups"),
    (Offset::GroupsIds, "group_info", "gid"),
    (Offset::NamespaceCommon, "user_namespace", "ns"),
    (Offset::NamespaceParent, "user_namespace", "parent"),
    (Offset::NamespaceLevel, "user_namespace", "level"),
    (Offset::NamespaceInode, "user_namespace", "ns.inum"),
    (Offset::NamespaceUidMap, "user_namespace", "uid_map"),
    (Offset::NamespaceGidMap, "user_namespace", "gid_map"),
    (Offset::NamespacesIpc, "nsproxy", "ipc_ns"),
    (Offset::IpcNamespaceOwner, "ipc_namespace", "user_ns"),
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
    (Offset::InodePrivate, "inode", "i_private"),
    (Offset::SuperNamespace, "super_block", "s_user_ns"),
    (Offset::SuperMagic, "super_block", "s_magic"),
    (Offset::SuperFlags, "super_block", "s_flags"),
    (Offset::SuperDevice, "super_block", "s_dev"),
    (Offset::FilesTable, "files_struct", "fdt"),
    (Offset::TableFiles, "fdtable", "fd"),
    (Offset::FileFlags, "file", "f_flags"),
    (Offset::FilePath, "file", "f_path"),
    (Offset::FileInode, "file", "f_inode"),
    (Offset::AttrValid, "iattr", "ia_valid"),
    (Offset::AttrUid, "iattr", "ia_uid"),
    (Offset::AttrGid, "iattr", "ia_gid"),
    (Offset::AclEntries, "posix_acl", "a_entries"),
    (Offset::AclEntryId, "posix_acl_entry", "e_uid"),
    (Offset::AclLength, "posix_acl", "a_count"),
];

pub(super) fn find(types: &KernelTypes) -> Result<Offsets, BtfError> {
    let at = |name, field| types.field(name, field).map(|field| field.offset);
    let mut offsets: Offsets = [NO_OFFSET; _];
    for &(index, name, field) in FIELDS {
        offsets[index as usize] = at(name, field)?;
    }
    // A mount's idmap was a namespace in Linux 6.1, then pointed to one, and now has its own maps.
    offsets[Offset::MountIdmap as usize] = at("vfsmount", "mnt_idmap").or_else(|_| at("vfsmount", "mnt_userns"))?;
    offsets[Offset::IdmapHolder as usize] = at("mnt_idmap", "owner").unwrap_or(NO_OFFSET);
    offsets[Offset::IdmapUidMap as usize] = at("mnt_idmap", "uid_map").or_else(|_| at("user_namespace", "uid_map"))?;
    offsets[Offset::IdSize as usize] = types.field("cred", "uid")?.size;
    if types.has_function("bpf_lsm_key_alloc") {
        offsets[Offset::KeyUid as usize] = at("key", "uid")?;
        offsets[Offset::KeyGid as usize] = at("key", "gid")?;
    }
    Ok(offsets)
}
