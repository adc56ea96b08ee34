//! What would become of a container under the runtime, told without starting it.

use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;

use crate::args;
use crate::config::Config;
use crate::crun::Crun;
use crate::facts::candidate::{self, Searched};
use crate::plan::host::{self, Need};
use crate::plan::{Plan, losses};
use crate::request::{Mode, Request};
use crate::settings::Settings;

/// One thing that would not be as it is under runc.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    /// What kind of thing.
    pub effect: Effect,
    /// The cause, safe to show.
    pub why: String,
}

/// The kinds of [`Finding`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    /// The container would not start.
    Refused,
    /// It would run as under runc, because of `needs_host`.
    NoNamespace,
    /// It would run, and could do less.
    Loses,
    /// Something could not be examined.
    Unknown,
}

impl Finding {
    fn new(effect: Effect, why: impl ToString) -> Self {
        Self { effect, why: why.to_string() }
    }
}

/// Judges containers by the host's settings and kernel, with the plan that a start would make.
pub struct Forecast {
    settings: Settings,
    is_isolated: bool,
    searched: Searched,
}

impl Forecast {
    /// The caller must be the host's root, and have one thread.
    pub fn new() -> Result<Self> {
        Ok(Self {
            settings: Settings::read()?,
            is_isolated: crate::isolates_overlays()?,
            searched: Searched::default(),
        })
    }

    /// `config` is an OCI config, and `layers` are the directories with the container's files, the topmost first. An
    /// engine's `--userns host` leaves no trace in a config, hence `asks_for_the_hosts_users`.
    pub fn of(&mut self, config: &Value, layers: &[PathBuf], asks_for_the_hosts_users: bool) -> Vec<Finding> {
        let findings = self.judge(config, layers, asks_for_the_hosts_users);
        findings.unwrap_or_else(|error| vec![Finding::new(Effect::Refused, format!("{error:#}"))])
    }

    fn judge(&mut self, config: &Value, layers: &[PathBuf], asks_for_the_hosts_users: bool) -> Result<Vec<Finding>> {
        let config = Config::parse(&serde_json::to_vec(config)?, "/".into())?;
        let spec = &config.spec;
        if spec.namespace("user").is_some() {
            return Ok(Vec::new());
        }
        let request = Request::of(spec, &self.settings)?;
        let is_isolated = self.is_isolated && request.mode != Some(Mode::Range);
        let facts = candidate::gather(spec, layers, is_isolated, &mut self.searched)?;
        if let Some(Need(why)) = Need::of(spec, &facts.sharing).filter(|_| host::is_granted(&request, &self.settings)) {
            return Ok(vec![Finding::new(Effect::NoNamespace, why)]);
        }
        if spec.process.has_apparmor_profile() {
            Crun::find(&args::parse(&[]).0)?.require_apparmor()?;
        }

        let volumes_that = |is_such: fn(&std::path::Path) -> bool| {
            let such = spec.mounts.iter().filter(|mount| mount.is_bind() && is_such(&mount.source));
            such.map(|mount| mount.destination.clone()).collect()
        };
        let volumes = losses::Volumes {
            sockets: volumes_that(candidate::is_or_has_a_socket),
            kernel_views: volumes_that(candidate::is_or_has_a_kernel_view),
        };
        let losses = losses::of(spec, &facts.sharing, &volumes);
        let mut findings: Vec<_> = losses.into_iter().map(|why| Finding::new(Effect::Loses, why)).collect();
        if asks_for_the_hosts_users {
            findings.push(Finding::new(Effect::Loses, "`--userns host` would not keep it out of a user namespace"));
        }
        if layers.is_empty() && !is_isolated {
            let why = "its files cannot be seen while it is stopped, so the ids of its image are not counted";
            findings.push(Finding::new(Effect::Unknown, why));
        }
        // A pod's container is judged as if it were the sandbox.
        let id = spec.cri("sandbox-id").unwrap_or_default().to_owned();
        Plan::make(config, &id, &request, &self.settings, &facts)?;
        Ok(findings)
    }
}
