//! What systemd needs to boot, for engines that do not provide it as podman does.
//!
//! Without a user namespace, a writable cgroup tree takes `--privileged`. With one, it is a delegated
//! subtree below the engine's limits.

use std::path::Path;

use anyhow::Result;
use serde_json::json;

use crate::cgroup::MOUNT as CGROUP;
use crate::config::{Config, Spec};

/// systemd would mount these itself, if it had CAP_SYS_ADMIN.
const VOLATILE: [(&str, &str); 3] = [("/run", "mode=755"), ("/run/lock", "mode=1777"), ("/tmp", "mode=1777")];

/// Whether the command is an init system's, by the names that podman goes by.
pub(crate) fn is_command_of(spec: &Spec) -> bool {
    let program = spec.process.args.first().map_or("", String::as_str);
    ["/sbin/init", "/usr/sbin/init", "/usr/local/sbin/init"].contains(&program) || program.ends_with("/systemd")
}

/// Does nothing unless the command is an init system's.
pub(crate) fn provide_for(config: &mut Config) -> Result<()> {
    if !is_command_of(&config.spec) {
        return Ok(());
    }
    let position =
        |config: &Config, path: &str| config.spec.mounts.iter().position(|it| it.destination == Path::new(path));
    for (path, mode) in VOLATILE {
        if position(config, path).is_none() {
            let mounts = &config.spec.mounts;
            let index = mounts.iter().position(|it| it.destination.starts_with(path)).unwrap_or(mounts.len());
            let options = ["nosuid", "nodev", "tmpcopyup", mode];
            config.insert_mount(
                index,
                json!({ "destination": path, "type": "tmpfs", "source": "tmpfs", "options": options }),
            )?;
        }
    }
    let index = position(config, CGROUP);
    if index.is_none_or(|index| config.spec.mounts[index].kind.starts_with("cgroup")) {
        if config.spec.namespace("cgroup").is_none() {
            config.add_namespace("cgroup");
        }
        if let Some(index) = index {
            config.spec.mounts.remove(index);
            config.list(&["mounts"]).remove(index);
        }
        let options = ["rw", "nosuid", "nodev", "noexec"];
        let mount = json!({ "destination": CGROUP, "type": "cgroup", "source": "cgroup", "options": options });
        config.insert_mount(index.unwrap_or(config.spec.mounts.len()), mount)?;
    }
    if !config.spec.process.env.iter().any(|variable| variable.starts_with("container=")) {
        config.list(&["process", "env"]).push("container=isons".into());
    }
    Ok(())
}
