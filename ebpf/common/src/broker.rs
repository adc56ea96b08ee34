//! What the broker's programs and their loader share.

/// Blocks of 65,536 ids come from here: the first id, and one past the last.
pub const BLOCKS: (u32, u32) = (524_288, 1_879_048_192);
/// Single ids come from here: the first, and one past the last.
pub const SINGLES: (u32, u32) = (61_184, 65_520);

/// How many namespaces the tables hold: every range of both pools, and as many registrations.
pub const MAX_LEASES: u32 = 65_000;
/// A death takes 16 bytes of the ring, and a lease keeps its place in the tables until the daemon
/// has read that. So the ring cannot overflow, however long the daemon is away.
pub const DEATH_RING_BYTES: u32 = (MAX_LEASES * 16 + 1).next_power_of_two();

/// A live namespace's lease: its serial number, first id and count. The count is 0 if it borrows none.
pub type Loan = [u32; 3];

/// What the daemon alone reads about a lease. It outlasts the namespace, until the clean-up is done.
pub type Record = [u8; 1024];

/// The first id and count of an extent that someone else mapped from a pool.
pub type Sighting = [u32; 2];
/// In place of sightings that were lost, or too many to report.
pub const LOOK_AGAIN: Sighting = [0, 0];

/// A mount on which a borrower may store its ids.
pub type Grant = [u64; 3];
/// The mount id in a grant for the hooks that are shown no mount.
pub const ANY_MOUNT: u32 = u32::MAX;

/// Mount ids are reused, so a grant also names the mount's root.
pub const fn grant(serial: u32, mount: u32, device: u32, root_inode: u64) -> Grant {
    [(serial as u64) << 32 | mount as u64, device as u64, root_inode]
}

pub const fn grantee(grant: &Grant) -> u32 {
    (grant[0] >> 32) as u32
}

/// Whether an extent has an id in either pool.
pub const fn touches_a_pool(first: u32, count: u32) -> bool {
    let end = first as u64 + count as u64;
    (first < BLOCKS.1 && end > BLOCKS.0 as u64) || (first < SINGLES.1 && end > SINGLES.0 as u64)
}

/// An index into the table of offsets that the loader fills from the running kernel's BTF.
#[derive(Clone, Copy, Debug)]
pub enum Offset {
    TaskCred,
    TaskRealCred,
    CredNamespace,
    NamespaceParent,
    NamespaceLevel,
    NamespaceInode,
    NamespaceUidMap,
    NamespaceGidMap,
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
    SuperNamespace,
    SuperMagic,
    SuperFlags,
    SuperDevice,
    FileFlags,
    FilePath,
    FilePrivate,
    SeqPrivate,
    AclLength,
}

pub type Offsets = [u32; Offset::AclLength as usize + 1];
pub const NO_OFFSET: u32 = u32::MAX;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_extent_touches_a_pool_by_a_single_id() {
        for (first, end) in [BLOCKS, SINGLES] {
            assert!(!touches_a_pool(first - 10, 10));
            assert!(touches_a_pool(first - 10, 11));
            assert!(touches_a_pool(end - 1, 1));
            assert!(!touches_a_pool(end, 1));
        }
        assert!(touches_a_pool(0, u32::MAX));
    }
}
