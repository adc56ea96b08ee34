//! A container's user namespace.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use isons_idmap::{BLOCK, Id, IdKind, IdMap, Maps};
use isons_sys::Call;
use isons_sys::clone::{self, User};
use isons_sys::ns::UserNs;
use nix::errno::Errno;
use nix::sched::CloneFlags;
use nix::unistd::{Gid, Uid};

use crate::record::{Lock, Record};
use crate::request::{Mode, Named, Request};
use crate::{holders, ids, mounts, process};

/// The guard may know of a holder that no scan can find, so a refused range is not the last try.
const TRIES: usize = 8;

pub(crate) struct Space {
    pub(crate) namespace: UserNs,
    /// `None` if it is isolated.
    pub(crate) maps: Option<Maps>,
}

impl Space {
    /// A new namespace, for a container whose root file system is `root`.
    pub(crate) fn make(request: &Request, root: &Path, lock: &Lock, others: &[Record]) -> Result<Self> {
        if request.mode != Some(Mode::Range) {
            match isolated(root)? {
                Ok(namespace) => return Ok(Self { namespace, maps: None }),
                Err(why) if request.mode.is_some() => bail!("isons.mode=isolated cannot be had: {why}"),
                Err(_) => {}
            }
        }
        let size = request.size.unwrap_or(BLOCK);
        let count = ids::needed(size, &request.named);
        let mut tries = 1;
        loop {
            let Some(host) = ids::place(count, &holders::taken(lock, others, tries > 1)?, lock.next_id()) else {
                ensure!(
                    tries == 1,
                    "no {count} host ids in a row are free; `isons list` and `isons subid list` show the holders"
                );
                tries += 1;
                continue;
            };
            let maps = ids::maps(host, size, &request.named)?;
            lock.set_next_id(host.end())?;
            match classic(&maps) {
                Ok(namespace) => return Ok(Self { namespace, maps: Some(maps) }),
                Err(error) if error.errno() == Errno::EPERM && tries < TRIES => tries += 1,
                Err(error) => return Err(error).with_context(|| format!("cannot give the container the ids {host}")),
            }
        }
    }

    /// A namespace that exists.
    pub(crate) fn of(namespace: UserNs) -> Result<Self> {
        let maps = if namespace.is_isolated()? { None } else { Some(namespace.maps()?.named()) };
        Ok(Self { namespace, maps })
    }

    /// The host ids of root inside, unless the namespace is isolated.
    pub(crate) fn root(&self) -> Option<(Uid, Gid)> {
        let maps = self.maps.as_ref()?;
        Some((maps.uid.to_outside(Id::new(0))?.get().into(), maps.gid.to_outside(Id::new(0))?.get().into()))
    }

    /// Refuses a container that would not get what it asks for by joining this namespace.
    pub(crate) fn admit(&self, request: &Request) -> Result<()> {
        let Some(maps) = &self.maps else {
            ensure!(
                request.mode != Some(Mode::Range),
                "that namespace is isolated, and the annotations ask for a range"
            );
            return Ok(());
        };
        ensure!(request.mode != Some(Mode::Isolated), "that namespace has a range, and isons.mode is `isolated`");
        let size = request.size.unwrap_or(1);
        let first = maps.uid.extents().first().filter(|first| first.inside().start().get() == 0);
        ensure!(
            first.is_some_and(|first| first.count() >= size),
            "that namespace lacks some of the ids 0-{}",
            size - 1
        );
        require(maps, &request.named)
    }
}

/// Refuses ids that `maps` lack, since a map cannot grow.
pub(crate) fn require(maps: &Maps, named: &Named) -> Result<()> {
    fn require<'a, K: IdKind>(map: &IdMap<K>, mut ids: impl Iterator<Item = &'a u32>) -> Result<()> {
        let Some(id) = ids.find(|&&id| map.to_outside(Id::new(id)).is_none()) else { return Ok(()) };
        bail!(
            "the user namespace has no {} {id}, and its map was fixed when its first container started; \
             name the id in that container's user, or raise its annotation isons.size",
            K::KIND
        )
    }
    require(&maps.uid, named.uids.iter())?;
    require(&maps.gid, named.gids.iter())
}

/// The child of our own user namespace that is `namespace`, or has it below. `None` for our own.
pub(crate) fn outermost(mut namespace: UserNs) -> Result<Option<UserNs>> {
    let mut below = None;
    while let Some(parent) = namespace.parent()? {
        below = Some(std::mem::replace(&mut namespace, parent));
    }
    Ok(below)
}

/// An isolated namespace, or why this kernel has none for the container.
pub(crate) fn isolated(root: &Path) -> Result<Result<UserNs, &'static str>> {
    if !clone::isolated_supported() {
        return Ok(Err("this kernel has no isolated user namespaces"));
    }
    let namespace = match with_new(User::Isolated { owner: None }, |_| Ok(())) {
        Err(error) if error.errno() == Errno::ENOSPC => {
            return Ok(Err("the limit kernel.userns_isolated_max or user.max_user_namespaces is reached"));
        }
        made => made.context("cannot make an isolated user namespace")?,
    };
    // Whoever mounts the second overlay must have the ids of root inside, and the host cannot name those.
    if mounts::needs_second_overlay(root, &namespace)? {
        return Ok(Err("the root file system is an overlay, and this kernel cannot idmap one"));
    }
    Ok(Ok(namespace))
}

fn classic(maps: &Maps) -> isons_sys::Result<UserNs> {
    with_new(User::Classic, |directory| {
        fs::write(directory.join("uid_map"), maps.uid.to_string()).to("write the uid map")?;
        fs::write(directory.join("gid_map"), maps.gid.to_string()).to("write the gid map")
    })
}

/// Makes a namespace, and calls `prepare` with the /proc directory of a process in it.
fn with_new(user: User, prepare: impl FnOnce(&Path) -> isons_sys::Result<()>) -> isons_sys::Result<UserNs> {
    // A process keeps its user namespace until it is reaped.
    let child = process::fork(user, CloneFlags::empty(), || 0)?;
    let made = prepare(format!("/proc/{}", child.pid()).as_ref()).and_then(|()| UserNs::of_process(child.pid()));
    child.wait()?;
    made
}
