//! `AddControlGroupToUserNamespace`, and taking the cgroup back when the namespace is gone.

use std::ffi::{CStr, CString};
use std::os::fd::{AsFd, OwnedFd};

use isons_sys::mount_table;
use isons_sys::{Call as _, handle, in_child};
use nix::dir::{Dir, Type};
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::{Mode, SFlag, fstat, fstatat};
use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, fstatfs};
use nix::unistd::{Uid, UnlinkatFlags, fchownat, unlinkat};

use crate::broker::Broker;
use crate::call::{Answer, Call};
use crate::lease::{Cgroup, Lease, MAX_CGROUPS};
use crate::lock;
use crate::refusal::{Refusal, Result};

const CGROUP: &str = "controlGroupFileDescriptor";
const ROOT_CGROUP: u64 = 1;

/// What a delegate needs. The files that hold the cgroup's own limits stay with their owner.
const DELEGATED: [&str; 4] = [".", "cgroup.procs", "cgroup.subtree_control", "cgroup.threads"];

pub(crate) fn delegate(broker: &Broker, call: &mut Call) -> Result<Answer> {
    let namespace = call.namespace(broker)?;
    let cgroup = call.descriptor(CGROUP)?;
    call.finish()?;
    let stat = fstat(&cgroup).to("look at the cgroup")?;
    if fstatfs(&cgroup).to("look at the cgroup")?.filesystem_type() != CGROUP2_SUPER_MAGIC
        || stat.st_mode & SFlag::S_IFMT.bits() != SFlag::S_IFDIR.bits()
        || stat.st_ino == ROOT_CGROUP
    {
        return Err(Refusal::invalid(CGROUP, "the descriptor is not a cgroup2 directory below the root"));
    }
    // Through our own mount: the caller's may have other files mounted over the cgroup's.
    let cgroup = handle::open_cgroup(hierarchy()?, stat.st_ino)?;
    let is_allocated = lock(&broker.leases).of(&namespace)?.is_allocated();
    if !is_allocated && !namespace.is_isolated()? {
        let reason = "only a namespace that borrowed a range, or an isolated one, can be given a cgroup";
        return Err(Refusal::namespace("UserNamespaceWithoutUserRange", reason));
    }

    // Recorded first, so that no crash can leave it with a lent owner and forgotten.
    let lease = {
        let mut leases = lock(&broker.leases);
        let mut lease = leases.of(&namespace)?.clone();
        if lease.cgroups.iter().any(|&(id, ..)| id == stat.st_ino) {
            return Err(Refusal::namespace("ControlGroupAlreadyAdded", "the namespace has that cgroup already"));
        }
        if !call.peer.is_root() && stat.st_uid != call.peer.uid {
            return Err(Refusal::denied(format_args!(
                "the cgroup belongs to uid {}\n  help: make one below a cgroup that was delegated to you",
                stat.st_uid
            )));
        }
        if lease.cgroups.len() == MAX_CGROUPS {
            let reason = format!("a namespace may have {MAX_CGROUPS} cgroups");
            return Err(Refusal::namespace("TooManyControlGroups", reason));
        }
        lease.cgroups.push((stat.st_ino, stat.st_uid, stat.st_gid));
        leases.update(lease.clone())?;
        lease
    };

    for name in DELEGATED {
        let action = format_args!("hand over the cgroup's {name}");
        let file = openat(&cgroup, name, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty()).to(action)?;
        if fstat(&file).to(action)?.st_uid != stat.st_uid {
            continue;
        }
        // A namespace with its owner's own ids has the cgroup as it is.
        if let Some(id) = lease.ids.clone().next() {
            fchownat(&file, "", Some(id.into()), Some(id.into()), AtFlags::AT_EMPTY_PATH).to(action)?;
        } else if !is_allocated {
            in_child::hand_over(&file, Uid::from_raw(stat.st_uid), &namespace)?;
        }
    }
    broker.log.note(call.peer.account, format_args!("delegated cgroup {} to {}", stat.st_ino, lease.name));
    Ok(Answer::empty())
}

/// Removes the lease's cgroups. What is still in use goes back to its former owner instead.
pub(crate) fn take_back(lease: &Lease) -> isons_sys::Result<()> {
    for &delegation in &lease.cgroups {
        match handle::open_cgroup(hierarchy()?, delegation.0) {
            Err(error) if error.errno() == Errno::ESTALE => {}
            cgroup => clear(cgroup?, lease, delegation).to("take back a cgroup")?,
        }
    }
    Ok(())
}

/// The host's own mount. A new one would reset the hierarchy's options, such as `nsdelegate`.
fn hierarchy() -> isons_sys::Result<OwnedFd> {
    let mounts = mount_table::read()?;
    let whole = |mount: &&mount_table::Entry| mount.fs_type == "cgroup2" && mount.root.as_os_str() == "/";
    let mount = mounts.iter().find(whole).ok_or(Errno::ENOENT).to("find the cgroup2 mount")?;
    Ok(std::fs::File::open(&mount.mount_point).to("open the cgroup2 mount")?.into())
}

/// Walks the tree from the bottom up with one descriptor, for the borrower chose its depth.
fn clear(top: OwnedFd, lease: &Lease, delegation: Cgroup) -> nix::Result<()> {
    let siblings = entries(&enter(&top, c"..")?)?;
    let own_name = siblings.into_iter().find(|entry| entry.inode == delegation.0);
    let Some(own_name) = own_name else {
        return Ok(());
    };
    // For each level, the cgroup's name and its children that are still to do.
    let mut levels = vec![(own_name.name, reclaim(&top, lease, delegation)?)];
    let mut here = top;
    while let Some((name, children)) = levels.last_mut() {
        if let Some(child) = children.pop() {
            match enter(&here, &child) {
                Err(Errno::ENOENT) => continue,
                entered => here = entered?,
            }
            levels.push((child, reclaim(&here, lease, delegation)?));
            continue;
        }
        here = enter(&here, c"..")?;
        match unlinkat(&here, name.as_c_str(), UnlinkatFlags::RemoveDir) {
            Ok(()) | Err(Errno::EBUSY | Errno::ENOENT) => drop(levels.pop()),
            Err(errno) => return Err(errno),
        }
    }
    Ok(())
}

/// Gives whatever the borrower owns in one cgroup to the former owner. Returns the child cgroups.
fn reclaim(cgroup: &OwnedFd, lease: &Lease, (_, uid, gid): Cgroup) -> nix::Result<Vec<CString>> {
    let (children, files): (Vec<_>, Vec<_>) = entries(cgroup)?.into_iter().partition(|entry| entry.is_cgroup);
    for name in files.iter().map(|file| file.name.as_c_str()).chain([c"."]) {
        let reclaimed = fstatat(cgroup, name, AtFlags::empty()).and_then(|stat| {
            // An isolated id shows as its namespace's owner.
            match stat.st_uid == uid || lease.holds(stat.st_uid) || lease.holds(stat.st_gid) {
                true => fchownat(cgroup, name, Some(uid.into()), Some(gid.into()), AtFlags::empty()),
                false => Ok(()),
            }
        });
        reclaimed.or_else(|errno| if errno == Errno::ENOENT { Ok(()) } else { Err(errno) })?;
    }
    Ok(children.into_iter().map(|child| child.name).collect())
}

struct Entry {
    name: CString,
    inode: u64,
    is_cgroup: bool,
}

fn entries(cgroup: &OwnedFd) -> nix::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for entry in Dir::from_fd(enter(cgroup, c".")?)? {
        let entry = entry?;
        if ![c".", c".."].contains(&entry.file_name()) {
            entries.push(Entry {
                name: entry.file_name().into(),
                inode: entry.ino(),
                is_cgroup: entry.file_type() == Some(Type::Directory),
            });
        }
    }
    Ok(entries)
}

fn enter(cgroup: impl AsFd, name: &CStr) -> nix::Result<OwnedFd> {
    openat(cgroup, name, OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())
}
