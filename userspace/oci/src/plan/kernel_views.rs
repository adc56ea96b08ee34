//! The file systems that show the kernel's state, and store no files.

use isons_sys::mount_table::Entry;

#[rustfmt::skip]
const TYPES: [&str; 36] = [
    "apparmorfs", "autofs", "binder", "binfmt_misc", "bpf", "cgroup", "cgroup2", "configfs", "cpuset", "debugfs",
    "devpts", "devtmpfs", "efivarfs", "functionfs", "fusectl", "gadgetfs", "hugetlbfs", "ibmasmfs", "ipathfs", "mqueue",
    "nfsd", "nsfs", "ocfs2_dlmfs", "pidfs", "proc", "pstore", "resctrl", "rpc_pipefs", "s390_hypfs", "securityfs",
    "selinuxfs", "smackfs", "sysfs", "tracefs", "xenfs",
    // It answers each reader by its cgroup, and would take the relay for that.
    "fuse.lxcfs",
];

/// Such a one is passed as it is, and the container gets what any other user would. Relayed, it would give root inside
/// the rights of the host's.
pub(crate) fn shows_the_kernel(mount: &Entry) -> bool {
    TYPES.iter().any(|name| mount.fs_type == *name)
}
