//! Having a running engine read its file again.

use anyhow::Result;
use isons_ranges::Host;

use crate::{Containerd, Engine, systemd};

impl Engine {
    /// The command that makes the engine read its file again, if it needs one. Running containers survive it.
    pub fn reload_on(self, host: &Host) -> Result<Option<String>> {
        Ok(self.verb_and_unit(host)?.map(|(verb, unit)| format!("systemctl {verb} {unit}")))
    }

    /// Runs [`Self::reload_on`] if systemd runs the engine, and returns whether it did. One that is down stays down.
    pub(crate) fn reload_if_active(self, host: &Host) -> Result<bool> {
        let Some((verb, unit)) = self.verb_and_unit(host)?.filter(|_| systemd::is_running(host)) else {
            return Ok(false);
        };
        let is_active = matches!(systemd::property(&unit, "ActiveState")?.as_str(), "active" | "reloading");
        if is_active {
            systemd::run(&[verb, &unit])?;
        }
        Ok(is_active)
    }

    fn verb_and_unit(self, host: &Host) -> Result<Option<(&'static str, String)>> {
        Ok(match self {
            Self::Docker => Some(("reload", self.name().to_owned())),
            Self::Podman => None,
            Self::Containerd => Some(("restart", Containerd::recorded(host)?.unit)),
        })
    }
}
