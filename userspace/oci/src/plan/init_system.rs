//! What systemd needs to boot, for engines that do not provide it as podman does.
//!
//! Without a user namespace, a writable cgroup tree takes `--privileged`. With one, it is a delegated
//! subtree below the engine's limits.

use std::path::Path;

use anyhow::Result;
use serde_json::json;

use crate::config::{Config, Spec};
use crate::files::CGROUPS;
use crate::request::Request;

/// systemd would mount these itself, if it had CAP_SYS_ADMIN.
const VOLATILE: [(&str, &str); 3] = [("/run", "mode=755"), ("/run/lock", "mode=1777"), ("/tmp", "mode=1777")];

/// Whether the command is an init system's, by the names that podman goes by.
fn is_command_of(spec: &Spec) -> bool {
    let program = spec.process.args.first().map_or("", String::as_str);
    ["/sbin/init", "/usr/sbin/init", "/usr/local/sbin/init"].contains(&program) || program.ends_with("/systemd")
}

/// Whether the first process may be an init system.
pub(crate) fn is_expected(spec: &Spec, request: &Request) -> bool {
    request.systemd.unwrap_or_else(|| is_command_of(spec))
}

/// Adds mounts to the config, and so comes before its paths are looked up.
///
/// The command may be the image's choice, so it alone opens nothing in a container that is to be read-only.
pub(crate) fn provide_for(config: &mut Config, request: &Request) -> Result<()> {
    if !request.systemd.unwrap_or_else(|| is_command_of(&config.spec) && !config.spec.root.readonly) {
        return Ok(());
    }
    for (path, mode) in VOLATILE {
        let mounts = &config.spec.mounts;
        let above = mounts.iter().rfind(|it| Path::new(path).starts_with(&it.destination));
        if above.is_none_or(|it| it.destination != Path::new(path) && !it.is_bind() && !it.has("ro")) {
            let index = mounts.iter().position(|it| it.destination.starts_with(path)).unwrap_or(mounts.len());
            let options = ["nosuid", "nodev", "tmpcopyup", mode];
            config.insert_mount(
                index,
                json!({ "destination": path, "type": "tmpfs", "source": "tmpfs", "options": options }),
            )?;
        }
    }
    let index = config.spec.mounts.iter().position(|it| it.destination == Path::new(CGROUPS));
    if index.is_none_or(|index| config.spec.mounts[index].kind.starts_with("cgroup")) {
        if config.spec.namespace("cgroup").is_none() {
            config.add_namespace("cgroup");
        }
        if let Some(index) = index {
            config.spec.mounts.remove(index);
            config.list(&["mounts"]).remove(index);
        }
        let options = ["rw", "nosuid", "nodev", "noexec"];
        let mount = json!({ "destination": CGROUPS, "type": "cgroup", "source": "cgroup", "options": options });
        config.insert_mount(index.unwrap_or(config.spec.mounts.len()), mount)?;
    }
    if !config.spec.process.env.iter().any(|variable| variable.starts_with("container=")) {
        config.list(&["process", "env"]).push("container=isons".into());
    }
    Ok(())
}
