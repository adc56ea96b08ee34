//! The namespaces that a container joins, and the user namespace that follows from them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use isons_sys::ns::UserNs;
use isons_sys::owned_ns::OwnedNs;
use nix::sched::CloneFlags;

use crate::config::Spec;
use crate::record::Record;
use crate::report::OTHER_RUNTIME;
use crate::space::{self, Space};

/// Whose namespace of one kind a container gets.
pub(crate) enum Placement {
    /// A new one, or one that the container's user namespace owns.
    Own,
    /// The runtime's.
    Host,
    /// One that the engine made, which the host's user namespace owns.
    Lent(OwnedNs),
}

pub(crate) struct Sharing {
    pub(crate) network: Placement,
    pub(crate) ipc: Placement,
    /// The user namespaces that own what the container joins.
    owners: Vec<UserNs>,
    /// What it shares that no user namespace owns: see [`Record::bonds`].
    pub(crate) bonds: Vec<String>,
    /// The sandbox that it must find, unless it is one.
    pod: Option<String>,
}

impl Sharing {
    /// `user` is a user namespace that the config names.
    pub(crate) fn of(spec: &Spec, root: &Path, id: &str, user: Option<UserNs>) -> Result<Self> {
        ensure!(spec.makes("mount"), "a container in a user namespace needs a new mount namespace; {OTHER_RUNTIME}");
        let (mut owners, mut bonds) = (Vec::from_iter(user), Vec::new());
        let mut place = |kind, file, flag| -> Result<Placement> {
            let Some(entry) = spec.namespace(kind) else { return Ok(Placement::Host) };
            let Some(path) = entry.path() else { return Ok(Placement::Own) };
            let joined = OwnedNs::open(path, flag).with_context(|| format!("cannot join a {kind} namespace"))?;
            // A pod's containers name their sandbox's namespaces even where those are the host's.
            if joined.inode() == fs::metadata(format!("/proc/self/ns/{file}"))?.ino() {
                return Ok(Placement::Host);
            }
            let Some(owner) = joined.owner()?.map(space::outermost).transpose()?.flatten() else {
                bonds.push(format!("{file}:{}", joined.inode()));
                return Ok(Placement::Lent(joined));
            };
            // A user namespace's owner may enter it, and would be root over the container's volumes.
            let uid = owner.owner()?;
            ensure!(uid.is_root(), "the {kind} namespace to join belongs to uid {uid}, who would own the container");
            owners.push(owner);
            Ok(Placement::Own)
        };
        match place("pid", "pid", CloneFlags::CLONE_NEWPID)? {
            Placement::Own => {}
            Placement::Host => bail!("the host's pid namespace cannot be used in a user namespace; {OTHER_RUNTIME}"),
            Placement::Lent(_) => {
                bail!("the pid namespace to join is that of a container with no user namespace; {OTHER_RUNTIME}")
            }
        }
        let network = place("network", "net", CloneFlags::CLONE_NEWNET)?;
        let ipc = place("ipc", "ipc", CloneFlags::CLONE_NEWIPC)?;
        let sandbox = spec.cri("sandbox-id");
        bonds.extend(sandbox.map(|sandbox| format!("pod:{}/{sandbox}", root.display())));
        Ok(Self { network, ipc, owners, bonds, pod: sandbox.filter(|sandbox| *sandbox != id).map(Into::into) })
    }

    /// The user namespace that the container must join, if any.
    pub(crate) fn space(&mut self, others: &[Record]) -> Result<Option<Space>> {
        let mut found = std::mem::take(&mut self.owners);
        let bound = others.iter().filter(|other| other.bonds.iter().any(|bond| self.bonds.contains(bond)));
        found.extend(bound.filter_map(Record::open_namespace));
        let Some(namespace) = found.pop() else {
            let pod = self.pod.as_ref().map(isons_idmap::Printable::short);
            return pod.map_or(Ok(None), |pod| bail!("the pod's sandbox {pod} is not running under this runtime"));
        };
        ensure!(
            found.iter().all(|other| other.inode() == namespace.inode()),
            "the container shares namespaces with containers of different user namespaces, and can join only one"
        );
        let known =
            others.iter().find(|other| other.namespace == namespace.inode() && other.open_namespace().is_some());
        match known {
            Some(other) => Ok(Some(Space { namespace, maps: other.maps.clone() })),
            None => Space::of(namespace).map(Some),
        }
    }
}
