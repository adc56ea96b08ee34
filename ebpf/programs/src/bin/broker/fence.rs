//! Decides whether the current task may leave its ids on a file system.

use aya_ebpf::helpers::generated::bpf_get_current_task;
use isons_ebpf_common::broker::{ANY_MOUNT, NO_OFFSET, Offset, grant};

use crate::kernel::{Address, extent, offset, outermost};
use crate::{APPROVED, GRANTS, LOANS};

const SB_KERNMOUNT: u64 = 1 << 22;
const CGROUP2_MAGIC: u64 = 0x6367_7270;
const DEVPTS_MAGIC: u64 = 0x1cd1;
const MQUEUE_MAGIC: u64 = 0x1980_0202;

/// How far below a granted mount's root a file may be, where a hook is shown no mount.
const MAX_DEPTH: u32 = 64;

/// The current task's namespace, or the ancestor of it, that holds a transient range.
pub(crate) struct Borrower {
    namespace: Address,
    serial: u32,
    start: u32,
    count: u32,
}

impl Borrower {
    #[inline(always)]
    pub(crate) fn current() -> Option<Self> {
        let cred = task().follow(Offset::TaskCred);
        let namespace = outermost(cred.follow(Offset::CredNamespace))?;
        let inode: u32 = namespace.read(Offset::NamespaceInode);
        // SAFETY: the entry is removed only once no task is left in the namespace.
        let &[serial, start, count] = unsafe { LOANS.get(inode) }?;
        (count != 0).then_some(Self { namespace, serial, start, count })
    }

    /// Creating in the directory at `path`, or re-owning the file there.
    #[inline(always)]
    pub(crate) fn may_write_at(&self, path: Address) -> bool {
        let mount = path.follow(Offset::PathMount);
        if self.is_transient(path.follow(Offset::PathDentry).follow(Offset::DentryInode))
            || self.is_translated_by(mount.follow(Offset::MountIdmap))
        {
            return true;
        }
        let private = Address(mount.0.wrapping_sub(offset(Offset::MountPublic).into()));
        self.is_granted(private.read(Offset::MountId), mount.follow(Offset::MountRoot))
    }

    /// Naming a user or group in the ACL of `dentry`. Every id that a borrower can name is lent.
    #[inline(always)]
    pub(crate) fn may_set_acl(&self, idmap: Address, dentry: Address) -> bool {
        self.is_transient(dentry.follow(Offset::DentryInode))
            || self.is_translated_by(idmap)
            || self.is_below_a_grant(dentry)
    }

    /// Creating `dentry` in the directory at `path`. The inode hook that follows finds the approval.
    #[inline(always)]
    pub(crate) fn may_create_at(&self, path: Address, dentry: Address) -> bool {
        self.may_write_at(path) && APPROVED.insert(task().0, dentry.0, 0).is_ok()
    }

    /// Creating `dentry` in `directory`, as seen by the inode hooks, which are shown no mount.
    ///
    /// A system call has passed a path hook by now. Message queues have none, and nor does overlayfs
    /// when it writes to its upper layer.
    #[inline(always)]
    pub(crate) fn may_create(&self, directory: Address, dentry: Address) -> bool {
        // SAFETY: a value that is replaced meanwhile is some other address, and so no approval.
        let approved = unsafe { APPROVED.get(task().0) } == Some(&dentry.0);
        (approved && !is_stacked()) || self.may_use_any_mount(directory, dentry)
    }

    /// Linking or renaming to `dentry` stores no id, except when overlayfs finishes a copy that way.
    #[inline(always)]
    pub(crate) fn may_name(&self, directory: Address, dentry: Address) -> bool {
        !is_stacked() || self.may_use_any_mount(directory, dentry)
    }

    #[inline(always)]
    fn may_use_any_mount(&self, directory: Address, dentry: Address) -> bool {
        self.is_transient(directory) || self.is_below_a_grant(dentry.follow(Offset::DentryParent))
    }

    /// Whether an owner stored in or below `inode` is gone before the range is lent again.
    #[inline(always)]
    fn is_transient(&self, inode: Address) -> bool {
        let filesystem = inode.follow(Offset::InodeSuper);
        // A file system keeps the namespace that mounted it alive.
        if outermost(filesystem.follow(Offset::SuperNamespace)) == Some(self.namespace) {
            return true;
        }
        match filesystem.read::<u64>(Offset::SuperMagic) {
            // The daemon removes a delegated cgroup.
            CGROUP2_MAGIC => self.holds(inode.read(Offset::InodeUid)),
            DEVPTS_MAGIC => true,
            MQUEUE_MAGIC => false,
            // Pipes, sockets and memfds have no name by which the next borrower could find them.
            _ => filesystem.read::<u64>(Offset::SuperFlags) & SB_KERNMOUNT != 0,
        }
    }

    /// Whether an idmapped mount turns the lent ids into others. Only root can make such a mount of
    /// a host file system, and unlike a mount's id, its map carries over to every copy.
    #[inline(always)]
    fn is_translated_by(&self, idmap: Address) -> bool {
        let holder = match offset(Offset::IdmapHolder) {
            NO_OFFSET => idmap,
            _ => idmap.follow(Offset::IdmapHolder),
        };
        let map = holder.member(Offset::IdmapUidMap);
        let first = extent(map, 0);
        map.read::<u32>(Offset::MapLength) == 1 && self.holds(first.outside) && first.inside != first.outside
    }

    #[inline(always)]
    fn is_below_a_grant(&self, mut dentry: Address) -> bool {
        for _ in 0..MAX_DEPTH {
            if self.is_granted(ANY_MOUNT, dentry) {
                return true;
            }
            let parent = dentry.follow(Offset::DentryParent);
            if parent == dentry {
                break;
            }
            dentry = parent;
        }
        false
    }

    #[inline(always)]
    fn is_granted(&self, mount: u32, root: Address) -> bool {
        let inode = root.follow(Offset::DentryInode);
        let device = inode.follow(Offset::InodeSuper).read(Offset::SuperDevice);
        let key = grant(self.serial, mount, device, inode.read(Offset::InodeNumber));
        GRANTS.get_ptr(key).is_some()
    }

    #[inline(always)]
    fn holds(&self, id: u32) -> bool {
        id.wrapping_sub(self.start) < self.count
    }
}

/// Overlayfs makes its work directory while it is being mounted, with the caller's own credentials.
/// An approval left over from a call that failed must not cover that.
#[inline(always)]
pub(crate) fn forget_approval() {
    // Usually there is none.
    let _ = APPROVED.remove(task().0);
}

/// Once mounted, overlayfs works on its layers with its mounter's credentials.
#[inline(always)]
fn is_stacked() -> bool {
    task().follow(Offset::TaskCred) != task().follow(Offset::TaskRealCred)
}

#[inline(always)]
fn task() -> Address {
    // SAFETY: the helper takes no argument.
    Address(unsafe { bpf_get_current_task() })
}
