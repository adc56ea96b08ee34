//! What the Helm chart's pods do: set a Kubernetes node up, and take it all away again.
//!
//! A node's pod talks to no other node, and to the API server only to label its own. Every step can be repeated,
//! so a pod that is killed on the way leaves nothing that its successor cannot finish.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod api;
mod guard;
mod image;
mod pods;
mod programs;
mod runtime;
mod settings;
mod state;
mod trial;
mod uninstall;

use std::env;
use std::fs::File;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use isons_guard::Config;
use isons_ranges::Host;
use nix::sched::{CloneFlags, setns};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::api::Api;
pub use crate::guard::GuardValues;
use crate::image::Files;
pub use crate::pods::pods_of;
pub use crate::runtime::ContainerdValues;
use crate::runtime::{Readiness, Removal};
pub use crate::settings::Settings;
pub use crate::uninstall::uninstall;

/// `ready` on the nodes that the RuntimeClass selects, `unusable` where no pod can start, and `kept` where pods outlived the chart.
const RUNTIME_LABEL: &str = "isons.runtime";
/// `isolated` or `range`: what a pod gets unless it asks otherwise.
const MODE_LABEL: &str = "isons.mode";
const KEPT: &str = "kept";
const NO_POD: &str = "the runtime cannot start a pod on this node";

/// The node that this pod runs on.
pub struct Node {
    name: String,
    api: Api,
    settings: Settings,
    containerd: ContainerdValues,
}

/// Moves this process, which must have one thread, from its pod's files and cgroup paths to the node's.
pub fn enter() -> Result<()> {
    let help = "the pod needs hostPID, and the capabilities SYS_ADMIN, SYS_CHROOT and SYS_PTRACE";
    let is_init = std::fs::read_link("/proc/self/ns/pid").is_ok_and(|link| link.as_os_str() == "pid:[4026531836]");
    ensure!(
        is_init,
        "this is not the machine's own pid namespace\n  help: {help}, and the node must not be a container"
    );
    for (name, kind) in [("cgroup", CloneFlags::CLONE_NEWCGROUP), ("mnt", CloneFlags::CLONE_NEWNS)] {
        let entered = File::open(format!("/proc/1/ns/{name}")).and_then(|namespace| Ok(setns(namespace, kind)?));
        entered.with_context(|| format!("cannot enter the node's {name} namespace; {help}"))?;
    }
    Ok(())
}

/// Enters the node, and starts a container there as [`Node::set_up`] does before it labels the node.
pub fn try_runtime() -> Result<()> {
    let files = Files::of_this_image()?;
    enter()?;
    runtime::try_again(&files).context(NO_POD)
}

/// Runs this program again as a child and returns its status. In that child it returns `None`.
///
/// `kubectl exec` joins the namespaces of a container's first process, so that one must never [`enter`] the node.
pub fn hand_over_to_child() -> Result<Option<u8>> {
    const IS_CHILD: &str = "ISONS_NODE_CHILD";
    if env::var_os(IS_CHILD).is_some() {
        return prctl::set_pdeathsig(Signal::SIGKILL).map(|()| None).context("cannot tie this process to its parent");
    }
    let status = Command::new("/proc/self/exe").args(env::args_os().skip(1)).env(IS_CHILD, "1").status();
    let status = status.context("cannot run this program again")?;
    Ok(Some(status.code().with_context(|| format!("the pod's process ended with {status}"))? as u8))
}

impl Node {
    /// Reads the pod's credentials for the node called `name`.
    pub fn new(name: String) -> Result<Self> {
        Ok(Self {
            name,
            api: Api::of_this_pod()?,
            settings: Settings::default(),
            containerd: ContainerdValues::default(),
        })
    }

    /// Has [`Self::set_up`] give the runtime these settings.
    pub fn with_settings(self, settings: Settings) -> Self {
        Self { settings, ..self }
    }

    /// Has [`Self::set_up`] give the runtime to this containerd.
    pub fn with_containerd(self, containerd: ContainerdValues) -> Self {
        Self { containerd, ..self }
    }

    /// Enters the node, puts the guard in force, and installs or removes the runtime. Returns the guard's settings.
    pub fn set_up(self, values: &GuardValues, with_runtime: bool) -> Result<Config> {
        let files = with_runtime.then(Files::of_this_image).transpose()?;
        enter()?;
        let config = guard::start(values)?;
        match files {
            Some(files) => self.install_runtime(&files)?,
            None => self.remove_runtime()?,
        }
        Ok(config)
    }

    /// Enters the node, and undoes [`Self::set_up`].
    pub fn clean_up(self) -> Result<()> {
        enter()?;
        self.remove_runtime()?;
        guard::restore()?;
        state::remove_all()
    }

    /// A node whose kernel starts no pod still has a guard, whose events and metrics this pod goes on to serve.
    fn install_runtime(&self, files: &Files) -> Result<()> {
        let readiness = self.settings.apply(&Host::new(None)?).and_then(|()| runtime::install(files, &self.containerd));
        if !matches!(readiness, Ok(Readiness::Ready)) {
            self.label(Some("unusable"), None)?;
        }
        match readiness? {
            Readiness::Ready => {
                let mode = if isons_oci::isolates_overlays()? { "isolated" } else { "range" };
                self.label(Some("ready"), Some(mode))?;
                tracing::info!("the runtime is ready, and its mode is {mode}");
            }
            Readiness::Unusable(cause) => {
                tracing::warn!(
                    "{NO_POD}, so it gets none of the RuntimeClass; once that is mended, delete this pod: {cause:#}"
                )
            }
        }
        Ok(())
    }

    fn remove_runtime(&self) -> Result<()> {
        // First, so that no further pod comes.
        self.label(None, None)?;
        Settings::default().apply(&Host::new(None)?)?;
        if let Removal::KeptFor(users) = runtime::remove()? {
            tracing::warn!("the runtime stays on this node, because these containers use it: {}", users.join(", "));
            self.label(Some(KEPT), None)?;
        }
        Ok(())
    }

    fn label(&self, runtime: Option<&str>, mode: Option<&str>) -> Result<()> {
        let patch = json!({ "metadata": { "labels": { RUNTIME_LABEL: runtime, MODE_LABEL: mode } } });
        self.api.patch(&format!("/api/v1/nodes/{}", self.name), &patch).context("cannot label the node").map(drop)
    }
}
