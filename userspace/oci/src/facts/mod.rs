//! What a plan must know of the host. Gathering it changes nothing that a container or an engine can see.

mod accounts;
pub(crate) mod candidate;
mod devices;
mod isolation;
mod kubelet;
mod name;
mod overlay;
mod owners;
mod paths;
mod sharing;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::{Context, Result};
use isons_idmap::Printable;
use isons_sys::ns::{INITIAL_INODE, UserNs};
use isons_sys::owned_ns::OwnedNs;

pub(crate) use self::accounts::Accounts;
pub(crate) use self::devices::{Inner, in_volumes as devices_in_volumes};
pub(crate) use self::isolation::{cannot_idmap, why_not_isolated};
pub(crate) use self::overlay::mount_namespace;
pub(crate) use self::owners::Owners;
pub(crate) use self::paths::{Found, Paths, Source, Spot};
pub(crate) use self::sharing::{Partner, Sharing, Whose, is_a_containers, maps_of, partner_by};
use crate::config::Config;
use crate::files::{CGROUPS, open_path};
use crate::overlay::EngineOverlay;
use crate::request::{Mode, Request};
use crate::settings::Settings;

/// Plain data, so that a plan can be tested anywhere.
#[derive(Debug, Default)]
pub(crate) struct Facts {
    /// The runtime's own program, for hooks.
    pub(crate) program: PathBuf,
    pub(crate) name: Option<String>,
    pub(crate) sharing: Sharing,
    /// `None` if the container can have an isolated namespace.
    pub(crate) why_not_isolated: Option<&'static str>,
    /// The owners of the image's files. These and the next two are looked for only where they can matter.
    pub(crate) owners: Owners,
    pub(crate) accounts: Accounts,
    /// Those of each volume's top directory, and of the config's devices.
    pub(crate) volume_owners: Owners,
    /// For a pod's sandbox, the groups of its volumes.
    pub(crate) volume_groups: Vec<u32>,
    pub(crate) paths: Paths,
}

/// What the facts were read from, for the plan's execution.
pub(crate) struct Handles {
    /// The user namespace of the first of [`Sharing::partners`].
    pub(crate) partner: Option<UserNs>,
    /// The network namespace, if it is [`Whose::Lent`].
    pub(crate) network: Option<OwnedNs>,
    /// For a root on an overlay. An error matters only if the kernel cannot idmap that.
    pub(crate) overlay: Option<Result<EngineOverlay>>,
}

/// `root` is crun's state directory.
pub(crate) fn gather(
    config: &Config,
    request: &Request,
    settings: &Settings,
    root: &Path,
    id: &str,
) -> Result<(Facts, Handles)> {
    let spec = &config.spec;
    let (sharing, partner, network) = sharing::gather(spec, root)?;
    let tree = open_path(config.root()).context("cannot give the container its root file system")?;
    let why_not_isolated = match request.mode {
        Some(Mode::Range) => Some("the annotations ask for a range"),
        _ if sharing.partners.is_empty() => why_not_isolated(&tree)?,
        _ => None,
    };
    let shown = Printable::path(&spec.root.path);
    let overlay = overlay::find(&tree).with_context(|| format!("cannot use the root file system {shown}"))?;
    // A pod's map cannot grow, and Kubernetes never reads a container's files from outside.
    let owners_matter = match sharing.partners.first() {
        Some(partner) => partner.maps.is_some() && spec.cri("sandbox-id").is_none(),
        None => why_not_isolated.is_some(),
    };
    let owners = match &overlay {
        _ if !owners_matter => Owners::default(),
        Some(Ok(overlay)) => owners::of_overlay(overlay),
        _ => owners::of_tree(&tree),
    };
    let (paths, trees) = paths::resolve(config, tree)?;
    let (accounts, volume_owners) = match why_not_isolated {
        Some(_) if sharing.partners.is_empty() => {
            let accounts = Accounts::read(|path| trees.find(path.as_ref()))?;
            (accounts, owners::of_volumes(trees.volumes(), &spec.linux.devices))
        }
        _ => Default::default(),
    };
    let facts = Facts {
        program: std::env::current_exe().context("cannot find the runtime's own program")?,
        name: name::of(spec, id),
        sharing,
        why_not_isolated,
        owners,
        accounts,
        volume_owners,
        volume_groups: kubelet::volume_groups(spec, &settings.kubelet_dir),
        paths,
    };
    Ok((facts, Handles { partner, network, overlay }))
}

/// Whether the caller is root of the host, or of an isolated container, which has every id to hand out as well.
/// False under a rootless engine, which is root only in a namespace that maps its user.
pub(crate) fn is_rootful() -> Result<bool> {
    let is_isolated = || {
        let namespace = UserNs::current()?;
        anyhow::Ok(namespace.is_isolated()? && namespace.maps()?.is_whole())
    };
    Ok(nix::unistd::geteuid().is_root() && (!is_nested()? || is_isolated()?))
}

/// The inode of the runtime's own user namespace, which is "the host's" to its containers.
pub(crate) fn own_users() -> Result<u64> {
    static INODE: LazyLock<isons_sys::Result<u64>> = LazyLock::new(|| UserNs::current().map(|it| it.inode()));
    Ok(*INODE.as_ref()?)
}

/// Whether the runtime itself runs in a container.
pub(crate) fn is_nested() -> Result<bool> {
    Ok(own_users()? != INITIAL_INODE)
}

/// Whether the runtime and crun could control a namespace that another uid owns. Engines withhold the capabilities for
/// that from a container by default.
pub(crate) fn controls_other_owners() -> Result<bool> {
    const SYS_PTRACE_AND_SYS_NICE: [u8; 2] = [19, 23];
    Ok(!is_nested()? || SYS_PTRACE_AND_SYS_NICE.into_iter().all(isons_sys::credentials::has_capability))
}

/// Whether the host has cgroup v2 without its io controller.
pub(crate) fn lacks_io_controller() -> bool {
    let controllers = std::fs::read_to_string(Path::new(CGROUPS).join("cgroup.controllers"));
    controllers.is_ok_and(|names| names.split_whitespace().all(|name| name != "io"))
}

/// Whether this is the copy of the runtime that an uninstall leaves for the containers that still name it.
pub(crate) fn is_retired() -> bool {
    std::env::current_exe().is_ok_and(|program| program.ends_with("isons-oci-retired"))
}
