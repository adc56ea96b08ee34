//! Deciding what a container gets, from its config and the facts about the host. No I/O.

mod devices;
mod flags;
pub(crate) mod ids;
pub(crate) mod init_system;
mod mounts;
mod namespace;
mod network;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};

pub(crate) use self::devices::Node;
pub(crate) use self::flags::Flags;
pub(crate) use self::mounts::{Attachment, Kind, Mounts, Point, Source, Target};
pub(crate) use self::namespace::Namespace;
pub(crate) use self::network::PING_GROUPS;
use crate::args::Hook;
use crate::config::Config;
use crate::facts::Facts;
use crate::files::{STAGED_ROOT, STAGED_USER_NAMESPACE};
use crate::request::Request;
use crate::settings::Settings;

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) namespace: Namespace,
    pub(crate) mounts: Mounts,
    pub(crate) nodes: Vec<Node>,
    /// What must be set from outside, in a network namespace that the engine has lent.
    pub(crate) sysctls: BTreeMap<String, String>,
    /// Whether podman manages the container, and so may copy files from within its mount namespace.
    pub(crate) is_podmans: bool,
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
        let namespace = namespace::choose(&config.spec, id, request, settings, facts)?;
        let sysctls = network::plan(&mut config, &namespace, facts);
        let mounts = mounts::plan(&mut config, facts)?;
        let nodes = devices::plan(&mut config);
        for hook in devices::uncovered(&config).into_iter().chain(cgroup_hook(&config)) {
            add_hook(&mut config, &facts.program, &hook);
        }
        suit_crun(&mut config);
        let is_podmans = config.spec.annotations.get("io.container.manager").is_some_and(|name| name == "libpod");
        Ok(Self { namespace, mounts, nodes, sysctls, is_podmans, config: config.edited })
    }
}

/// The cgroup exists only once crun runs, so a hook hands it over. A container that can neither write to its cgroup
/// mount nor make another is spared the cost.
fn cgroup_hook(config: &Config) -> Option<Hook> {
    let spec = &config.spec;
    let is_writable = spec.mounts.iter().any(|mount| mount.kind.starts_with("cgroup") && !mount.has("ro"));
    (spec.makes("cgroup") && (is_writable || spec.may_have("CAP_SYS_ADMIN"))).then_some(Hook::HandOverCgroup)
}

fn add_hook(config: &mut Config, program: &Path, hook: &Hook) {
    let words = [vec!["isons-oci".into()], hook.words()].concat();
    config.list(&["hooks", "createRuntime"]).push(json!({ "path": program.to_string_lossy(), "args": words }));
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
    // Docker always sends this, and crun then fails on a kernel without the io controller.
    if let Some(resources) = config.edited.pointer_mut("/linux/resources").and_then(Value::as_object_mut) {
        resources.retain(|key, limits| key != "blockIO" || *limits != json!({}));
    }
    // Only the host's root may write this sysctl, and root inside may make the system call.
    if let Some(name) = config.spec.linux.sysctl.get("kernel.domainname").cloned() {
        config.remove_sysctl("kernel.domainname");
        config.edited["domainname"] = name.into();
    }
}
