//! The node's copy of the runtime, and containerd's handler for it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_engines::{Containerd, Engine};
use isons_idmap::Printable;
use isons_ranges::Host;

use crate::image::{DIRECTORY, Files, RUNTIME};
use crate::trial::Trial;
use crate::{programs, state};

/// Stands from before containerd's config changes until containerd has read it.
const RESTART_DUE: &str = "restart-due";
const WITHOUT: &str = "with runtime.enabled=false the chart brings only the guard";

/// The chart's values that say where a node has its containerd.
#[derive(Clone, Debug, Default)]
pub struct ContainerdValues {
    /// Its main file, by default the one that the unit names.
    pub config: Option<PathBuf>,
    /// Its systemd unit, by default `containerd`.
    pub unit: Option<String>,
}

pub(crate) enum Readiness {
    Ready,
    /// The runtime cannot start a pod here, for this reason.
    Unusable(anyhow::Error),
}

pub(crate) enum Removal {
    Done,
    /// The names of the containers that still need the runtime.
    KeptFor(Vec<String>),
}

pub(crate) fn install(files: &Files, values: &ContainerdValues) -> Result<Readiness> {
    let host = Host::new(None)?;
    let theirs = registered(&host)?.filter(|program| program != Path::new(RUNTIME));
    let containerd = match values {
        ContainerdValues { config: None, unit: None } if theirs.is_some() => Containerd::recorded(&host),
        ContainerdValues { config, unit } => Containerd::find(&host, config.clone(), unit.clone()),
    };
    let containerd = containerd.and_then(|containerd| check(&host, &containerd).map(|()| containerd));
    let containerd = containerd.with_context(|| {
        format!("cannot use containerd, which runtime.containerd.unit and runtime.containerd.config name; {WITHOUT}")
    })?;
    match &theirs {
        Some(program) => tracing::info!("containerd keeps the runtime that it has, {}", Printable::path(program)),
        None => {
            files.copy()?;
            let version = programs::run(&[RUNTIME, "--version"]);
            version.with_context(|| format!("the runtime does not run on this node; {WITHOUT}"))?;
        }
    }
    // First, so that containerd is not restarted for nothing.
    if let Err(cause) = try_out(&host, files, &containerd, theirs.as_deref().unwrap_or(RUNTIME.as_ref())) {
        return Ok(Readiness::Unusable(cause));
    }
    if theirs.is_none() {
        register(&host, &containerd).with_context(|| format!("cannot give containerd the runtime; {WITHOUT}"))?;
    }
    ensure!(
        containerd.has_handler(&host)?,
        "containerd finds no handler `isons` in {}\n  \
         help: if that file is generated at each start, add the handler to its template; \
         otherwise run `isons oci install containerd` on the node",
        Printable::path(&containerd.config)
    );
    Ok(Readiness::Ready)
}

/// Repeats the trial of [`install`].
pub(crate) fn try_again(files: &Files) -> Result<()> {
    let host = Host::new(None)?;
    try_out(&host, files, &Containerd::recorded(&host)?, &registered(&host)?.unwrap_or(RUNTIME.into()))
}

/// A retired runtime does not count, since it would give the RuntimeClass's pods no namespace.
fn registered(host: &Host) -> Result<Option<PathBuf>> {
    Ok(Engine::Containerd.registration(host)?.filter(|it| !it.is_retired).map(|it| it.program))
}

fn check(host: &Host, containerd: &Containerd) -> Result<()> {
    programs::run(&["systemctl", "is-active", &containerd.unit])?;
    containerd.check_unit(host)
}

fn try_out(host: &Host, files: &Files, containerd: &Containerd, runtime: &Path) -> Result<()> {
    let kubelets_root = isons_oci::kubelet_dir()?;
    let has_pods = kubelets_root.join("pods").is_dir();
    if !has_pods {
        tracing::warn!(
            "kubelet keeps no pods in {}, so a range will lack a pod's fsGroup; set runtime.settings.kubelet_dir",
            Printable::path(&kubelets_root)
        );
    }
    let kubelets_root = has_pods.then_some(kubelets_root.as_path());
    Trial { runtime, files, containerds_root: &containerd.root(host), kubelets_root }.run()
}

fn register(host: &Host, containerd: &Containerd) -> Result<()> {
    let was_due = state::read(RESTART_DUE)?.is_some();
    state::write(RESTART_DUE, b"")?;
    // An earlier pod had other values.
    let is_elsewhere = registered(host)?.is_some() && Containerd::recorded(host)?.config != containerd.config;
    let has_moved = is_elsewhere && Engine::Containerd.uninstall(host)?;
    let installed = containerd.install(host, RUNTIME.as_ref(), false);
    if !was_due && !has_moved && !installed.as_ref().is_ok_and(|it| it.changed) {
        state::remove(RESTART_DUE)?;
    }
    installed?;
    restart_if_due(containerd)
}

pub(crate) fn remove() -> Result<Removal> {
    let host = Host::new(None)?;
    if Engine::Containerd.registration(&host)?.is_some_and(|it| it.program.starts_with(DIRECTORY)) {
        let users: Vec<_> = isons_oci::containers().into_iter().map(|it| it.name.unwrap_or(it.id)).collect();
        if !users.is_empty() {
            return Ok(Removal::KeptFor(users));
        }
        state::write(RESTART_DUE, b"")?;
        Engine::Containerd.uninstall(&host)?;
    }
    restart_if_due(&Containerd::recorded(&host)?)?;
    if Path::new(DIRECTORY).exists() {
        Containerd::forget_if_unused(&host)?;
        fs::remove_dir_all(DIRECTORY).with_context(|| format!("cannot remove {DIRECTORY}"))?;
        tracing::info!("the runtime is removed");
    }
    Ok(Removal::Done)
}

/// Containers belong to their shims, and so outlive this.
fn restart_if_due(containerd: &Containerd) -> Result<()> {
    if state::read(RESTART_DUE)?.is_some() {
        tracing::info!("restarting {}, since containerd reads its config only at its start", containerd.unit);
        programs::run(&["systemctl", "restart", &containerd.unit])?;
    }
    state::remove(RESTART_DUE)
}
