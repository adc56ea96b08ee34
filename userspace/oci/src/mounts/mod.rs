//! Attaching a container's root, volumes and devices to its user namespace.

mod devices;
mod flags;
mod idmap;
mod overlay;
mod points;
mod stage;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use isons_idmap::Printable;
use isons_sys::mount::{Mount, Restrict};
use serde_json::json;

use self::flags::Flags;
pub(crate) use self::overlay::{SecondOverlay, needs_second_overlay};
pub(crate) use self::stage::Stage;
use crate::config::{self, Config};
use crate::network;
use crate::report::OTHER_RUNTIME;
use crate::sharing::{Placement, Sharing};
use crate::space::Space;

/// The file systems that root of a user namespace may mount, and that store nothing.
const MOUNTED_INSIDE: [&str; 9] =
    ["proc", "sysfs", "tmpfs", "ramfs", "devpts", "mqueue", "cgroup", "cgroup2", "binfmt_misc"];

/// Stages each mount that comes from the host, and points the edited config at it.
///
/// `announce` hears of a second overlay before its directory is made.
pub(crate) fn attach_all(
    stage: &Stage,
    config: &mut Config,
    space: &Space,
    sharing: &Sharing,
    announce: impl FnOnce(&SecondOverlay) -> Result<()>,
) -> Result<()> {
    points::make_in_read_only(config)?;
    let root = attach_root(stage, config, space, announce).with_context(|| {
        format!("cannot give the container its root file system {}", Printable::path(&config.root()))
    })?;
    config.edited["root"]["path"] = json!(root);

    // crun copies the root with the whole mount namespace, which locks its flags, but takes the others one by one.
    let mut has_flags = false;
    for (index, mount) in config.spec.mounts.clone().iter().enumerate() {
        let attached = attach(stage, &index.to_string(), mount, &config.bundle, space, sharing);
        let destination = Printable::path(&mount.destination);
        let Some(path) = attached.with_context(|| format!("cannot give the container its mount {destination}"))? else {
            continue;
        };
        has_flags |= flags::may_have_any(&path)?;
        // Only binds have a source to look at, and an option such as `mode=` would be an error in a bind.
        let kept = mount.options.iter().filter(|option| !option.contains('=') && !option.ends_with("idmap"));
        let bind = (!mount.has("bind") && !mount.has("rbind")).then_some("bind");
        let options: Vec<_> = kept.map(String::as_str).chain(bind).collect();
        let edited = &mut config.list(&["mounts"])[index];
        (edited["type"], edited["source"], edited["options"]) = (json!("bind"), json!(path), json!(options));
    }
    devices::attach(stage, config, space).context("cannot give the container its devices")?;
    if has_flags { stage.lock_flags() } else { Ok(()) }
}

fn attach_root(
    stage: &Stage,
    config: &Config,
    space: &Space,
    announce: impl FnOnce(&SecondOverlay) -> Result<()>,
) -> Result<PathBuf> {
    let source = config.root();
    let target = stage.root_point()?;
    if !idmap::attach_whole(&source, &target, true, space)? {
        if overlay::is_overlay(&source)? {
            overlay::mount_second(stage, config, &target, space, announce)?;
        } else {
            idmap::attach_one(&source, &target, space)?;
        }
        idmap::attach_submounts(&source, &target, space)?;
    }
    Flags::of(config.spec.root.readonly.then_some("ro")).apply(&target)?;
    Ok(target)
}

/// Returns where the mount is staged, or `None` if crun can make it inside the namespace.
fn attach(
    stage: &Stage,
    name: &str,
    mount: &config::Mount,
    bundle: &Path,
    space: &Space,
    sharing: &Sharing,
) -> Result<Option<PathBuf>> {
    let target = if mount.is_bind() {
        let source = bundle.join(&mount.source);
        let shown = Printable::path(&source);
        ensure!(
            !mount.has("shared") && !mount.has("rshared"),
            "mounts cannot propagate from a user namespace to the host; {OTHER_RUNTIME}"
        );
        ensure!(
            mount.uid_mappings.is_empty() && !mount.options.iter().any(|option| option.contains("idmap=")),
            "it has an id map of its own, and the container's ids are not known beforehand"
        );
        let is_directory = source.metadata().with_context(|| format!("cannot find {shown}"))?.is_dir();
        let target = stage.mount_point(name, is_directory)?;
        if !idmap::attach_whole(&source, &target, mount.has("rbind"), space)? {
            idmap::attach_one(&source, &target, space)?;
            if mount.has("rbind") {
                idmap::attach_submounts(&source, &target, space)?;
            }
        }
        target
    } else {
        let made = match (mount.kind.as_str(), &sharing.network, &sharing.ipc) {
            ("sysfs", network @ (Placement::Host | Placement::Lent(_)), _) => network::sysfs(network)?,
            ("mqueue", _, Placement::Host) => Mount::new("mqueue", &["source=mqueue"], Restrict::default())?,
            (kind, ..) if MOUNTED_INSIDE.contains(&kind) => return Ok(None),
            (kind, ..) => bail!(
                "a user namespace cannot mount the type `{}`; mount it on the host, and bind that",
                Printable::short(kind)
            ),
        };
        let target = stage.mount_point(name, true)?;
        made.attach(stage::open_path(&target)?)?;
        target
    };
    Flags::of(mount.options.iter().map(String::as_str)).apply(&target)?;
    Ok(Some(target))
}
