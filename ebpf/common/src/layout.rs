//! What the programs and the loader both read. None of these has padding.
//!
//! A running guard hands [`Namespace`], [`Usage`] and the types of the journal over to its
//! successor. A change to any of them needs a new [`control::CURRENT_FORMAT`].

use crate::{CgroupPath, Kind, RuleSet};

/// The keys of the `CONTROL` map, which every generation of the guard shares.
pub mod control {
    /// Holds the format of the pinned maps.
    pub const FORMAT: u32 = 0;
    /// Holds the number of the generation in force. Absent when none is.
    pub const ACTIVE: u32 = 1;

    pub const CURRENT_FORMAT: u32 = 1;
}

/// Fixed for the life of a generation.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Settings {
    /// Of the hash of the index, so that nobody can aim at one bucket.
    pub seed: u64,
    /// How many buckets the index has, less one. They are a power of two.
    pub bucket_mask: u32,
    /// How many entries the index may hold.
    pub max_entries: u32,
    pub generation: u32,
    /// 1 to refuse, 0 to audit.
    pub enforce: u32,
    /// 1 to allow the shapes of the `compatible` policy.
    pub compatible: u32,
    pub rules: u32,
    /// How many namespaces may hold claims.
    pub max_namespaces: u32,
    /// How many claims one user may hold.
    pub max_user_claims: u32,
    /// The rules that name no owner.
    pub any_owner: RuleSet,
}

/// How full a generation's tables are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Usage {
    pub namespaces: u64,
    pub claims: u64,
    /// Of the index: claims, the nodes that lead to them, and the users' accounts.
    pub entries: u64,
    /// Maps that were installed but not recorded, because a table was full.
    pub unrecorded_full: u64,
    /// The same, because their user held too many claims.
    pub unrecorded_quota: u64,
    /// How many writes have begun.
    pub passes: u64,
    /// Not zero while requests may be left, or a sweep that one asked for is unfinished.
    pub unsettled: u64,
}

/// The write to a map that is under way. The kernel's mutex allows only one.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Write {
    /// The namespace being written to.
    pub target: u64,
    /// The task that writes.
    pub task: u64,
    /// The credentials with which the file was opened.
    pub opener: u64,
    /// The `struct file`, or 0 if it was not found.
    pub file: u64,
    pub kind: Kind,
    /// The generation that was in force when the write began.
    pub active_at_entry: u32,
    /// 1 once it has been admitted.
    pub admitted: u32,
    /// 1 if its map cannot be found.
    pub unread: u32,
    /// 1 if it is the loader's, and tries this generation out. It is then judged by the rule alone, and not counted.
    pub trial: u32,
}

/// What the kernel knows of a namespace. None of it ever changes.
///
/// An owner is a whole `kuid_t`: on a patched kernel, the upper half is the id space.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Lineage {
    pub parent: u64,
    pub owner: u64,
    pub parent_owner: u64,
    /// The owner's own uid and gid, as an installed map has them.
    pub own: [u32; 2],
    pub inode: u32,
    /// 1 for a child of the initial namespace.
    pub level: u32,
    /// Of the ancestor at level 1, which may be the namespace itself.
    pub top_owner: u32,
    pub top_inode: u32,
}

impl Lineage {
    const NONE: Self =
        Self { parent: 0, owner: 0, parent_owner: 0, own: [0; 2], inode: 0, level: 0, top_owner: 0, top_inode: 0 };

    /// In place of `own`, marks a namespace of the loader's trial. It makes the loader's own id count as a claim,
    /// which no other guard takes it for. So the trial needs no free id, and disturbs nobody.
    pub(crate) const TRIAL: [u32; 2] = [u32::MAX; 2];
}

/// A namespace that holds claims, keyed by its address in the kernel.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Namespace {
    /// By kind, 1 while its map is not in the index because the kernel had no memory at hand. Each generation starts
    /// this afresh, as it does `claims` and `newest`; some stored the key here when the namespace died.
    pub waiting: [u32; 2],
    /// Set to the key once a process has used CAP_SETUID or CAP_SETGID in it.
    ///
    /// That happens without the lock, so the record may have been reused for another namespace by then. A plain
    /// flag would then be set on the wrong one.
    pub entered: u64,
    pub lineage: Lineage,
    /// The `struct pid` through which the first map was written. It may have been freed.
    pub process: u64,
    pub pid: u32,
    /// 1 if root itself opened the first map, rather than a setuid helper.
    pub by_root: u32,
    /// How many claims it holds, by kind.
    pub claims: [u32; 2],
    /// The anchor of its newest claim, by kind.
    pub newest: [u32; 2],
    /// The sharing rules that name it.
    pub rules: RuleSet,
    /// Of the writer of the first map.
    pub cgroup: CgroupPath,
}

impl Namespace {
    /// A record that asks the programs to adopt the namespace at `address`.
    pub fn to_adopt(address: u64, inode: u32, pid: u32, by_root: bool, cgroup: CgroupPath) -> Self {
        let lineage = Lineage { inode, ..Lineage::NONE };
        // Nobody saw whether it was entered.
        Self { entered: address, lineage, pid, by_root: by_root.into(), cgroup, ..Request::SWEEP.record }
    }

    #[inline(always)]
    pub fn holds_ids(&self) -> bool {
        self.claims[0] | self.claims[1] | self.waiting[0] | self.waiting[1] != 0
    }

    #[inline(always)]
    pub(crate) fn is_trial(&self) -> bool {
        self.lineage.own[1] == Lineage::TRIAL[1]
    }

    /// Whose quota its claims count against: a user, a container of root's, or 0 for nobody's.
    #[inline(always)]
    pub(crate) fn account(&self) -> u64 {
        let Lineage { level, top_owner, top_inode, .. } = self.lineage;
        if level == 1 && self.by_root != 0 {
            0
        } else if top_owner != 0 {
            u64::from(top_owner)
        } else {
            u64::from(top_inode) << 32
        }
    }
}

/// How many requests the queue holds.
pub const MAX_REQUESTS: u32 = 256;

/// A request of the loader's. Only the programs change the tables, under the kernel's mutex.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Request {
    /// Of the namespace to adopt.
    pub address: u64,
    pub record: Namespace,
}

impl Request {
    /// Asks for every record to be visited.
    pub const SWEEP: Self = Self {
        address: 0,
        record: Namespace {
            waiting: [0; 2],
            entered: 0,
            lineage: Lineage::NONE,
            process: 0,
            pid: 0,
            by_root: 0,
            claims: [0; 2],
            newest: [0; 2],
            rules: RuleSet::EMPTY,
            cgroup: CgroupPath::UNKNOWN,
        },
    };
}

/// The number of a helper that does not exist. The loader turns each call of it into one of `bpf_rdonly_cast`.
pub const CAST_PLACEHOLDER: u32 = 0x6361_7374;

/// Two addresses in the running kernel, which the scout finds.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Landmarks {
    /// Of `init_user_ns`.
    pub initial_ns: u64,
    /// Of the word in `userns_state_mutex` that points to its owner.
    pub lock_owner: u64,
}

/// Where the running kernel keeps the fields that the programs read, from its BTF.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Offsets {
    /// `sizeof(kuid_t)`: 8 on a patched kernel.
    pub id_size: u32,
    pub ns_parent: u32,
    pub ns_level: u32,
    pub ns_owner: u32,
    pub ns_group: u32,
    pub ns_uid_map: u32,
    pub ns_gid_map: u32,
    pub ns_common: u32,
    pub ns_ops: u32,
    pub ns_inode: u32,
    pub ns_count: u32,
    /// 0 on a kernel that has no isolated namespaces.
    pub ns_space: u32,
    /// 0 on a kernel whose isolated namespaces have no maps to write.
    pub ns_mixed: u32,
    pub map_len: u32,
    pub map_inline: u32,
    pub map_forward: u32,
    pub file_private: u32,
    pub file_cred: u32,
    pub file_inode: u32,
    pub seq_private: u32,
    pub inode_private: u32,
    /// In `struct proc_inode`, from the field `pid` to the field `vfs_inode`.
    pub pid_to_inode: u32,
    pub pid_task: u32,
    pub pid_number: u32,
    pub cred_uid: u32,
    pub cred_ns: u32,
    pub task_cred: u32,
    pub task_cgroups: u32,
    pub cgroups_default: u32,
    pub cgroup_level: u32,
    pub cgroup_ancestors: u32,
    pub cgroup_node: u32,
    pub node_name: u32,
}
