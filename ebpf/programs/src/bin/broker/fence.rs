//! Decides whether the current task may leave a lent id on something that outlives the lease.

use isons_ebpf_common::broker::{
    ANY_MOUNT, Hook, IN_FORCE, NO_OFFSET, Offset, delegation_mark, grant, mapped_mark, own_ids_mark,
};

use crate::kernel::{Address, cred, extent, offset, outermost, repeat, task};
use crate::{APPROVED, GRANTS, LOANS, MARKS, STAGE};

const SB_KERNMOUNT: u64 = 1 << 22;
const CGROUP2_MAGIC: u64 = 0x6367_7270;
const DEVPTS_MAGIC: u64 = 0x1cd1;
const MQUEUE_MAGIC: u64 = 0x1980_0202;
const ATTR_UID: u32 = 2;
const ATTR_GID: u32 = 4;
const ACL_USER: u16 = 2;
const ACL_GROUP: u16 = 8;

/// How far below a granted mount's root a file may be, where a hook is shown no mount.
const MAX_DEPTH: u32 = 64;

/// The entries of an ACL, as the kernel keeps them or as an attribute holds them. Each starts with its tag.
pub(crate) struct Acl {
    pub(crate) entries: Address,
    pub(crate) length: u32,
    pub(crate) entry_size: u32,
    pub(crate) id_offset: u32,
}

/// The current task's namespace, or the ancestor of it, that has a lease.
///
/// Each verdict is about an id that the lease holds. So a loan that outlasts its namespace does not bind the
/// next one with that inode, which has other ids.
pub(crate) struct Borrower {
    namespace: Address,
    serial: u32,
    start: u32,
    count: u32,
    is_on_trial: bool,
}

impl Borrower {
    #[inline(always)]
    pub(crate) fn current(hook: Hook) -> Option<Self> {
        let namespace = outermost(cred().follow(Offset::CredNamespace))?;
        let inode: u32 = namespace.read(Offset::NamespaceInode);
        let &[stage, tried, id] = STAGE.get(0)?;
        if stage != IN_FORCE {
            let borrower = Self { namespace, serial: 0, start: id, count: 1, is_on_trial: true };
            return (stage == hook as u32 && tried == inode).then_some(borrower);
        }
        // SAFETY: the entry is removed only once no task is left in the namespace.
        let &[serial, start, count] = unsafe { LOANS.get(inode) }?;
        Some(Self { namespace, serial, start, count, is_on_trial: false })
    }

    /// Making a file without a name, or a whiteout, in the directory at `path`.
    #[inline(always)]
    pub(crate) fn may_own_a_file_at(&self, path: Address) -> bool {
        !self.creates_with_lent_ids() || self.may_store_at(path)
    }

    #[inline(always)]
    pub(crate) fn may_chown(&self, path: Address, uid: u32, gid: u32) -> bool {
        !(self.holds(uid) || self.holds(gid)) || self.may_store_at(path)
    }

    /// Overlayfs re-owns the files of its upper layer, and passes no path hook for that.
    #[inline(always)]
    pub(crate) fn may_set_attributes(&self, dentry: Address, attributes: Address) -> bool {
        let valid: u32 = attributes.read(Offset::AttrValid);
        let sets = |bit, id| valid & bit != 0 && self.holds(attributes.read(id));
        !self.is_stacked()
            || !(sets(ATTR_UID, Offset::AttrUid) || sets(ATTR_GID, Offset::AttrGid))
            || self.may_store_in(dentry)
    }

    #[inline(always)]
    pub(crate) fn may_set_acl(&self, idmap: Address, dentry: Address, acl: &Acl) -> bool {
        self.is_translated_by(idmap) || self.may_store_in(dentry) || !self.is_named_in(acl)
    }

    /// File capabilities store the uid of their namespace's root.
    #[inline(always)]
    pub(crate) fn may_set_capabilities(&self, dentry: Address, root: u32) -> bool {
        !self.holds(root) || self.may_store_in(dentry)
    }

    /// Creating `dentry` in the directory at `path`. The inode hook that follows finds the approval.
    #[inline(always)]
    pub(crate) fn may_create_at(&self, path: Address, dentry: Address) -> bool {
        !self.creates_with_lent_ids() || (self.may_store_at(path) && APPROVED.insert(task().0, dentry.0, 0).is_ok())
    }

    /// Creating `dentry` in `directory`, as seen by the inode hooks, which are shown no mount.
    ///
    /// A system call has passed a path hook by now. Message queues have none, and nor does overlayfs
    /// when it writes to its upper layer.
    #[inline(always)]
    pub(crate) fn may_create(&self, directory: Address, dentry: Address) -> bool {
        // SAFETY: a value that is replaced meanwhile is some other address, and so no approval.
        let approved = unsafe { APPROVED.get(task().0) } == Some(&dentry.0);
        (approved && !self.is_stacked()) || self.may_create_on_any_mount(directory, dentry)
    }

    /// Linking or renaming to `dentry` stores no id, except when overlayfs finishes a copy that way.
    #[inline(always)]
    pub(crate) fn may_name(&self, directory: Address, dentry: Address) -> bool {
        !self.is_stacked() || self.may_create_on_any_mount(directory, dentry)
    }

    /// Making a System V object, which belongs to the effective ids.
    #[inline(always)]
    pub(crate) fn may_create_ipc(&self) -> bool {
        !(self.holds(cred().read(Offset::CredEuid)) || self.holds(cred().read(Offset::CredEgid))) || self.owns_ipc()
    }

    /// `IPC_SET`. The hook is not shown the new owner.
    #[inline(always)]
    pub(crate) fn may_chown_ipc(&self) -> bool {
        !self.has_lent_ids() || self.owns_ipc()
    }

    /// The daemon can see a key that a lent uid owns, and holds the range back until it is gone. It
    /// cannot see one that only has a lent gid.
    #[inline(always)]
    pub(crate) fn may_create_key(&self, key: Address) -> bool {
        self.holds(key.read(Offset::KeyUid)) || !self.holds(key.read(Offset::KeyGid))
    }

    /// A key's attributes include its gid, which may become any that the caller has.
    #[inline(always)]
    pub(crate) fn may_change_key(&self, key: Address) -> bool {
        self.holds(key.read(Offset::KeyUid)) || !self.has_a_lent_group()
    }

    /// Once mounted, overlayfs works on its layers with its mounter's credentials. A trial counts as that, so that
    /// it reaches every verdict without an overlay.
    #[inline(always)]
    fn is_stacked(&self) -> bool {
        self.is_on_trial || cred() != task().follow(Offset::TaskRealCred)
    }

    #[inline(always)]
    fn has_a_lent_group(&self) -> bool {
        let groups = cred().follow(Offset::CredGroups);
        let (length, ids) = (groups.read::<u32>(Offset::GroupsLength), groups.member(Offset::GroupsIds));
        self.holds(cred().read(Offset::CredFsgid))
            || any(length, |index| self.holds(ids.plus(index * offset(Offset::IdSize)).load()))
    }

    #[inline(always)]
    fn is_named_in(&self, acl: &Acl) -> bool {
        any(acl.length, |index| {
            let entry = acl.entries.plus(index * acl.entry_size);
            matches!(entry.load(), ACL_USER | ACL_GROUP) && self.holds(entry.plus(acl.id_offset).load())
        })
    }

    /// An IPC namespace keeps its owner alive, and takes its objects along.
    #[inline(always)]
    fn owns_ipc(&self) -> bool {
        let ipc = task().follow(Offset::TaskNamespaces).follow(Offset::NamespacesIpc);
        outermost(ipc.follow(Offset::IpcNamespaceOwner)) == Some(self.namespace)
    }

    #[inline(always)]
    fn creates_with_lent_ids(&self) -> bool {
        let cred = cred();
        self.holds(cred.read(Offset::CredFsuid)) || self.holds(cred.read(Offset::CredFsgid))
    }

    #[inline(always)]
    fn may_store_at(&self, path: Address) -> bool {
        let mount = path.follow(Offset::PathMount);
        if self.is_transient(path.follow(Offset::PathDentry).follow(Offset::DentryInode))
            || self.is_translated_by(mount.follow(Offset::MountIdmap))
        {
            return true;
        }
        let private = Address(mount.0.wrapping_sub(offset(Offset::MountPublic).into()));
        self.is_granted(private.read(Offset::MountId), mount.follow(Offset::MountRoot))
    }

    #[inline(always)]
    fn may_store_in(&self, dentry: Address) -> bool {
        self.is_transient(dentry.follow(Offset::DentryInode)) || self.is_below_a_grant(dentry)
    }

    #[inline(always)]
    fn may_create_on_any_mount(&self, directory: Address, dentry: Address) -> bool {
        !self.creates_with_lent_ids()
            || self.is_transient(directory)
            || self.is_below_a_grant(dentry.follow(Offset::DentryParent))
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
        let mut is_granted = false;
        repeat(MAX_DEPTH, |_| {
            is_granted = self.is_granted(ANY_MOUNT, dentry);
            let child = dentry;
            dentry = child.follow(Offset::DentryParent);
            !is_granted && dentry != child
        });
        is_granted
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
        id.wrapping_sub(self.start) < self.count || MARKS.get_ptr(delegation_mark(self.serial, id)).is_some()
    }

    /// For the verdicts that are shown no id. If the daemon's map has a lent extent, it is among the first two.
    #[inline(always)]
    fn has_lent_ids(&self) -> bool {
        let map = self.namespace.member(Offset::NamespaceUidMap);
        self.holds(extent(map, 0).outside) || self.holds(extent(map, 1).outside)
    }
}

/// As with systemd, a namespace that was given its owner's own ids cannot shed the owner's groups.
#[inline(always)]
pub(crate) fn may_set_groups() -> bool {
    let inode: u32 = cred().follow(Offset::CredNamespace).read(Offset::NamespaceInode);
    // SAFETY: the entry is removed only once no task is left in the namespace.
    let Some(&[serial, ..]) = (unsafe { LOANS.get(inode) }) else { return true };
    MARKS.get_ptr(own_ids_mark(serial, inode)).is_none() || MARKS.get_ptr(mapped_mark(serial, inode)).is_none()
}

/// Overlayfs makes its work directory while it is being mounted, with the caller's own credentials.
/// An approval left over from a call that failed must not cover that.
#[inline(always)]
pub(crate) fn forget_approval() {
    if let Some(approval) = APPROVED.get_ptr_mut(task().0) {
        // SAFETY: the table never frees an entry's memory. Unlike a removal, a store cannot fail.
        unsafe { approval.write(0) }
    }
}

#[inline(always)]
fn any(length: u32, test: impl Fn(u32) -> bool) -> bool {
    let mut found = false;
    repeat(length, |index| {
        found = test(index);
        !found
    });
    found
}
