//! What the broker's programs and their loader share.

/// Where single ids and blocks come from: for each the first id, and one past the last.
pub type PoolBounds = [[u32; 2]; 2];

/// How many namespaces the tables hold: every range of the default pools, and as many registrations.
pub const MAX_LEASES: u32 = 65_000;
/// Room for a hint of each lease's end, which takes 16 bytes.
pub const DEATH_RING_BYTES: u32 = (MAX_LEASES * 16 + 1).next_power_of_two();

/// A live namespace's lease: its serial number, first id and count. The count is 0 if it borrows none.
pub type Loan = [u32; 3];

/// What the daemon alone reads about a lease. It outlasts the namespace, until the clean-up is done.
pub type Record = [u8; 1024];

/// The rest of what the daemon knows about a lease. A lease may have none.
pub type Details = [u8; 512];

/// A fact about a lease. It holds for as long as the key is in its table, and starts with the serial number.
pub type Mark = [u32; 3];

/// The namespace with this inode has its uid map. One that is seen without it is therefore another.
pub const fn mapped_mark(serial: u32, inode: u32) -> Mark {
    [serial, 0, inode]
}

/// The namespace with this inode maps its owner's own ids.
pub const fn own_ids_mark(serial: u32, inode: u32) -> Mark {
    [serial, 1, inode]
}

/// The block that has `id` is delegated to the lease.
pub const fn delegation_mark(serial: u32, id: u32) -> Mark {
    [serial, 2, id >> 16]
}

/// The address and inode of a namespace that may be about to get a map.
pub type Sighting = [u64; 2];

/// What the daemon last had copied out of the kernel. The longest map fits.
pub type Window = [u8; 4096];
/// What a program that fills the [`Window`] returns if it could.
pub const COPIED: u32 = 1;
/// What it returns if there is nothing at the address.
pub const NOT_MAPPED: u32 = 2;

/// The size of `struct uid_gid_extent`: the first id inside, the first outside, and the count.
pub const EXTENT_BYTES: u32 = 12;
/// A map keeps this many extents in place. With more, it has a pointer to them there.
pub const INLINE_EXTENTS: u32 = 5;

/// A mount on which a borrower may store its ids.
pub type Grant = [u64; 3];
/// The mount id in a grant for the hooks that are shown no mount.
pub const ANY_MOUNT: u32 = u32::MAX;

/// Mount ids are reused, so a grant also names the mount's root.
pub const fn grant(serial: u32, mount: u32, device: u32, root_inode: u64) -> Grant {
    [(serial as u64) << 32 | mount as u64, device as u64, root_inode]
}

/// The serial number of the lease that has the grant.
pub const fn grantee(grant: &Grant) -> u32 {
    (grant[0] >> 32) as u32
}

/// Where a generation of programs stands: [`IN_FORCE`], or the [`Hook`] on trial, a namespace's inode and its one id.
///
/// Until it is in force, a generation binds no borrower and changes no lease. Only the hook on trial acts, and it
/// takes that namespace for a borrower of that id.
pub type Stage = [u32; 3];
/// The start of the [`Stage`] of a generation that has passed its trial.
pub const IN_FORCE: u32 = u32::MAX;

macro_rules! hooks {
    ($($hook:ident($($parameter:literal),*),)*) => {
        /// What the programs attach to. Each program has the name of its hook.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[allow(non_camel_case_types)]
        pub enum Hook {
            $($hook,)*
        }

        /// Each hook, its name, and the kernel's names for the parameters that its program reads.
        pub const HOOKS: &[(Hook, &str, &[&str])] = &[$((Hook::$hook, stringify!($hook), &[$($parameter),*]),)*];
    };
}
hooks! {
    path_mknod("dir", "dentry"),
    path_mkdir("dir", "dentry"),
    path_symlink("dir", "dentry"),
    path_chown("path", "uid", "gid"),
    path_rename("old_dir", "flags"),
    inode_create("dir", "dentry"),
    inode_mknod("dir", "dentry"),
    inode_mkdir("dir", "dentry"),
    inode_symlink("dir", "dentry"),
    inode_link("dir", "new_dentry"),
    inode_rename("old_dir", "old_dentry"),
    inode_setattr("dentry", "attr"),
    inode_set_acl("idmap", "dentry", "kacl"),
    inode_setxattr("idmap", "dentry", "name", "value", "size"),
    file_open("file"),
    sb_alloc_security(),
    msg_queue_alloc_security(),
    sem_alloc_security(),
    shm_alloc_security(),
    msg_queue_msgctl("cmd"),
    sem_semctl("cmd"),
    shm_shmctl("cmd"),
    key_alloc("key"),
    key_permission("key_ref", "need_perm"),
    task_fix_setgroups(),
    capable("cred", "ns", "cap"),
    retire_userns_sysctls("ns"),
}

/// How many parameters of one hook a program may read.
pub const MAX_PARAMETERS: usize = 5;
/// For each of [`HOOKS`], the place of each of its parameters among the running kernel's arguments.
pub type Positions = [[u32; MAX_PARAMETERS]; HOOKS.len()];

/// An index into the table of offsets that the loader fills from the running kernel's BTF.
#[derive(Clone, Copy, Debug)]
pub enum Offset {
    TaskCred,
    TaskRealCred,
    TaskFiles,
    TaskNamespaces,
    CredNamespace,
    CredEuid,
    CredEgid,
    CredFsuid,
    CredFsgid,
    CredCapabilities,
    CredGroups,
    GroupsLength,
    GroupsIds,
    /// The size of `kuid_t`, which the patches double.
    IdSize,
    NamespaceCommon,
    NamespaceParent,
    NamespaceLevel,
    NamespaceInode,
    NamespaceUidMap,
    NamespaceGidMap,
    NamespacesIpc,
    IpcNamespaceOwner,
    KeyUid,
    KeyGid,
    MapLength,
    MapExtents,
    PathMount,
    PathDentry,
    MountRoot,
    MountIdmap,
    /// Where `struct vfsmount` lies in `struct mount`.
    MountPublic,
    MountId,
    /// The pointer to follow from an idmap to the struct that holds its map, or [`NO_OFFSET`].
    IdmapHolder,
    IdmapUidMap,
    DentryParent,
    DentryInode,
    InodeSuper,
    InodeNumber,
    InodeUid,
    InodePrivate,
    SuperNamespace,
    SuperMagic,
    SuperFlags,
    SuperDevice,
    FilesTable,
    TableFiles,
    FileFlags,
    FilePath,
    FileInode,
    AttrValid,
    AttrUid,
    AttrGid,
    AclEntries,
    AclEntryId,
    AclLength,
}

/// A value for each [`Offset`].
pub type Offsets = [u32; Offset::AclLength as usize + 1];
/// In place of a field that this kernel lacks.
pub const NO_OFFSET: u32 = u32::MAX;
