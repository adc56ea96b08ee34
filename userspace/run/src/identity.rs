//! Giving a namespace its ids, and taking one of them.

use std::fs;
use std::io::ErrorKind;
use std::process::{Command, Stdio};

use isons_idmap::{BLOCK, Extent, Gids, IdKind, IdMap, IdRange, Maps, Printable, Uids};
use isons_sys::Call;
use isons_sys::ns::UserNs;
use nix::errno::Errno;
use nix::sched::{CloneFlags, setns};
use nix::unistd::{Gid, Pid, Uid, getegid, geteuid, setgroups, setresgid, setresuid};

use crate::error::{Error, Explain, Result};
use crate::{Host, Ids};

/// A new user namespace whose ids are in place.
pub(crate) struct Space {
    pub(crate) namespace: UserNs,
    /// In the supervisor's ids. `None` if all its ids are isolated.
    pub(crate) maps: Option<Maps>,
}

impl Space {
    /// Completes the namespace that `child` has started in.
    pub(crate) fn complete(child: Pid, namespace: UserNs, ids: &Ids, host: &mut Host<'_>) -> Result<Self> {
        let is_isolated = namespace.is_isolated()?;
        if is_isolated {
            namespace.raise_quotas()?;
        }
        let maps = match ids {
            Ids::Isolated { .. } => None,
            Ids::Mapped(maps) | Ids::Fakeroot { maps: Some(maps), is_lenient: false } => {
                Some(Maps { uid: delegate(child, &maps.uid)?, gid: delegate(child, &maps.gid)? })
            }
            Ids::Fakeroot { maps: Some(maps), .. } => {
                let or_own = |error| {
                    if !is_isolated {
                        return Err(error);
                    }
                    (host.warn)(&format!("isolated ids stand in for your subordinate ones: {error}"));
                    Ok(())
                };
                let uid = delegate(child, &maps.uid).or_else(|error| or_own(error).and_then(|()| own_uid(child)))?;
                let gid = delegate(child, &maps.gid).or_else(|error| or_own(error).and_then(|()| own_gid(child)))?;
                Some(Maps { uid, gid })
            }
            Ids::Fakeroot { maps: None, .. } => {
                if !is_isolated {
                    let uid = geteuid();
                    (host.warn)(&format!(
                        "uid {uid} has no entry in /etc/subuid, so only that one id is mapped, as root\n  \
                         help: root can add one with `isons subid add {uid}`"
                    ));
                }
                Some(Maps { uid: own_uid(child)?, gid: own_gid(child)? })
            }
            Ids::Dynamic => {
                host.broker("--dynamic")?.lend_ids(&namespace).map_err(Error::Broker)?;
                Some(namespace.maps()?.named())
            }
        };
        Ok(Self { namespace, maps })
    }

    /// The host ids of root inside, if it has any.
    pub(crate) fn root(&self) -> Option<(Uid, Gid)> {
        let maps = self.maps.as_ref()?;
        let uid = maps.uid.to_outside(isons_idmap::Id::new(0))?;
        let gid = maps.gid.to_outside(isons_idmap::Id::new(0))?;
        Some((uid.get().into(), gid.get().into()))
    }

    /// Moves the calling process, which must be a helper, into the namespace.
    pub(crate) fn join(&self) -> Result<()> {
        Ok(setns(&self.namespace, CloneFlags::CLONE_NEWUSER).to("join the namespace")?)
    }

    /// Like [`Self::join`], and becomes root there.
    pub(crate) fn join_as_root(&self) -> Result<()> {
        self.join()?;
        become_user(0.into(), 0.into())
    }
}

/// The maps of a child namespace in which `owner`'s ids, `count` of each, are the parent's from 0.
pub(crate) fn rebased(parent: Option<&Maps>, owner: (u32, u32), count: u32) -> Result<Maps> {
    fn rebased<K: IdKind>(parent: Option<&IdMap<K>>, base: u32, count: u32) -> Result<IdMap<K>> {
        let whole = IdMap::from_range(IdRange::constant(0, BLOCK));
        // The kernel wants each extent to lie within one extent of the parent.
        let extents = parent.unwrap_or(&whole).extents().iter().filter_map(|extent| {
            let ids = extent.inside().intersection(IdRange::constant(0, count))?;
            let start = ids.start().get();
            Extent::new(base.checked_add(start)?, start, ids.count()).ok()
        });
        Ok(IdMap::new(extents)?)
    }
    Ok(Maps {
        uid: rebased(parent.map(|maps| &maps.uid), owner.0, count)?,
        gid: rebased(parent.map(|maps| &maps.gid), owner.1, count)?,
    })
}

/// Writes a map that takes privilege, and returns it.
fn delegate<K: IdKind>(child: Pid, map: &IdMap<K>) -> Result<IdMap<K>> {
    if geteuid().is_root() { write_map(child, map) } else { ask_shadow(child, map) }?;
    Ok(map.clone())
}

fn own_uid(child: Pid) -> Result<IdMap<Uids>> {
    let map = IdMap::from_range(IdRange::constant(geteuid().as_raw(), 1));
    write_map(child, &map).map(|()| map)
}

fn own_gid(child: Pid) -> Result<IdMap<Gids>> {
    let map = IdMap::from_range(IdRange::constant(getegid().as_raw(), 1));
    fs::write(format!("/proc/{child}/setgroups"), "deny").to("deny setgroups")?;
    write_map(child, &map).map(|()| map)
}

pub(crate) fn write_maps(child: Pid, maps: &Maps) -> Result<()> {
    write_map(child, &maps.uid)?;
    write_map(child, &maps.gid)
}

fn write_map<K: IdKind>(child: Pid, map: &IdMap<K>) -> Result<()> {
    let kind = K::KIND;
    match fs::write(format!("/proc/{child}/{kind}_map"), map.kernel_text()?) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            let errno = Errno::try_from(error).unwrap_or(Errno::EPERM);
            Err(Error::MapRefused { kind, reason: errno.desc().into() })
        }
        written => Ok(written.to(format_args!("write the {kind} map"))?),
    }
}

/// Has shadow's setuid helper write the map.
fn ask_shadow<K: IdKind>(child: Pid, map: &IdMap<K>) -> Result<()> {
    let helper = format!("new{}map", K::KIND);
    let output = Command::new(&helper)
        .arg(child.to_string())
        .args(map.kernel_text()?.split_whitespace())
        .stdin(Stdio::null())
        .output()
        .to(format_args!("run {helper}"))
        .help("install the package that has it, which Debian calls uidmap")?;
    if output.status.success() {
        return Ok(());
    }
    let reason = match output.stderr.trim_ascii() {
        [] => format!("{helper} failed ({})", output.status),
        said => Printable::new(said).to_string(),
    };
    Err(Error::MapRefused { kind: K::KIND, reason })
}

/// Takes these ids of the caller's namespace, and no supplementary group.
pub(crate) fn become_user(uid: Uid, gid: Gid) -> Result<()> {
    match setgroups(&[]) {
        // A namespace of one id, and any below it, must keep its groups.
        Err(Errno::EPERM) => {}
        done => done.to("drop the supplementary groups")?,
    }
    take_ids(uid, gid)
}

/// Takes these ids of the caller's namespace, and keeps the supplementary groups.
pub(crate) fn take_ids(uid: Uid, gid: Gid) -> Result<()> {
    let unmapped = "the namespace's maps must include that id";
    setresgid(gid, gid, gid).to(format_args!("become gid {gid}")).help(unmapped)?;
    setresuid(uid, uid, uid).to(format_args!("become uid {uid}")).help(unmapped)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rebased_map_is_split_where_the_parents_extents_end() {
        let parent = Maps {
            uid: IdMap::parse("0 100000 1000\n1000 1000 1\n1001 101001 99999").unwrap(),
            gid: IdMap::parse("0 100000 65536").unwrap(),
        };
        let maps = rebased(Some(&parent), (500_000, 600_000), BLOCK).unwrap();
        assert_eq!(maps.uid.to_string(), "500000 0 1000\n501000 1000 1\n501001 1001 64535\n");
        assert_eq!(maps.gid.to_string(), "600000 0 65536\n");
    }
}
