//! Deciding what a container gets, from its config and the facts about the host. No I/O.

pub(crate) mod devices;
pub(crate) mod features;
mod flags;
mod hooks;
pub(crate) mod host;
pub(crate) mod ids;
pub(crate) mod init_system;
mod kernel_views;
pub(crate) mod losses;
mod mounts;
mod namespace;
mod network;
pub(crate) mod process;
pub(crate) mod resources;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::{Value, json};

pub(crate) use self::devices::Node;
pub(crate) use self::flags::Flags;
pub(crate) use self::kernel_views::shows_the_kernel;
pub(crate) use self::mounts::{Attachment, Kind, Mounts, Point, Source, Target};
pub(crate) use self::namespace::Namespace;
pub(crate) use self::network::PING_GROUPS;
use crate::config::Config;
use crate::facts::Facts;
use crate::files::{STAGED_ROOT, STAGED_USER_NAMESPACE};
use crate::request::Request;
use crate::settings::Settings;

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) namespace: Namespace,
    pub(crate) mounts: Mounts,
    /// Those that crun is to bind, for the config's devices.
    pub(crate) nodes: Vec<Node>,
    /// What must be set from outside, in a network namespace that the engine has lent.
    pub(crate) sysctls: BTreeMap<String, String>,
    /// Whether podman manages the container, and so may copy files from within its mount namespace.
    pub(crate) is_podmans: bool,
    /// Whether the config has hooks that may change the container's tree.
    pub(crate) has_hooks: bool,
    /// What crun gets.
    pub(crate) config: Value,
}

impl Plan {
    pub(crate) fn make(
        mut config: Config,
        id: &str,
        request: &Request,
        settings: &Settings,
        facts: &Facts,
    ) -> Result<Self> {
        host::Need::of(&config.spec, &facts.sharing).map_or(Ok(()), Err)?;
        let namespace = namespace::choose(&config.spec, id, request, settings, facts)?;
        let sysctls = network::plan(&mut config, &namespace, facts);
        let mounts = mounts::plan(&mut config, facts)?;
        let nodes = devices::plan(&mut config);
        let has_hooks = hooks::plan(&mut config, &facts.program);
        process::raise_limits(&config.spec.process, &mut config.edited["process"]);
        suit_crun(&mut config);
        let is_podmans = config.spec.annotations.get("io.container.manager").is_some_and(|name| name == "libpod");
        Ok(Self { namespace, mounts, nodes, sysctls, is_podmans, has_hooks, config: config.edited })
    }
}

fn suit_crun(config: &mut Config) {
    config.edited["root"]["path"] = STAGED_ROOT.into();
    let namespaces = config.list(&["linux", "namespaces"]);
    namespaces.retain(|namespace| namespace["type"] != "user");
    namespaces.push(json!({ "type": "user", "path": STAGED_USER_NAMESPACE }));
    // Given maps, crun would chown whatever its standard streams are, be that /dev/null or a log file.
    if let Some(linux) = config.edited["linux"].as_object_mut() {
        linux.retain(|key, _| key != "uidMappings" && key != "gidMappings");
    }
    config.remove_empty_io_limits();
    // Only the host's root may write this sysctl, and root inside may make the system call.
    if let Some(name) = config.spec.linux.sysctl.get("kernel.domainname").cloned() {
        config.remove_sysctl("kernel.domainname");
        config.edited["domainname"] = name.into();
    }
}
