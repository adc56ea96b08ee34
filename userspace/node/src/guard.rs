//! The node's guard, and the one that it had before the chart came.

use anyhow::{Context, Result, ensure};
use isons_guard::{Config, DEFAULT_CAPACITY, Mode, Policy};
use serde::{Deserialize, Serialize};

use crate::state;

const FILE: &str = "guard.json";
const VERSION: u32 = 1;

/// The chart's values for the guard. One that is not set leaves the node's own as it is.
#[derive(Debug, Default)]
pub struct GuardValues {
    /// On a node with no guard, audit.
    pub mode: Option<Mode>,
    /// `strict`, `compatible` or a policy's text. On a node with no policy of its own, `compatible`.
    pub policy: Option<String>,
    /// How many namespaces may hold ids at once.
    pub capacity: Option<u32>,
}

#[derive(Serialize, Deserialize)]
struct EarlierGuard {
    version: u32,
    /// `None` if no guard was running.
    config: Option<Config>,
    /// What the chart has put in its place.
    #[serde(default)]
    applied: Option<Config>,
}

impl GuardValues {
    fn over(&self, running: Option<Config>) -> Result<Config> {
        // A package that nobody has set up runs so. It enforces nothing, and `strict` would refuse some pods later.
        let is_chosen = |it: &Config| it.mode == Mode::Enforce || it.policy != Policy::strict();
        let policy = match (self.policy.as_deref(), running.clone().filter(is_chosen)) {
            (Some(name), _) if matches!(name.trim(), "strict" | "compatible") => Policy::named(name.trim().as_ref())?,
            (Some(text), _) => Policy::from_text("guard.policy", text)?,
            (None, Some(own)) => own.policy,
            (None, None) => Policy::named("compatible".as_ref())?,
        };
        let mode = self.mode.or(running.as_ref().map(|it| it.mode)).unwrap_or(Mode::Audit);
        let capacity = self.capacity.or(running.map(|it| it.capacity)).unwrap_or(DEFAULT_CAPACITY);
        Ok(Config { mode, policy, capacity })
    }
}

impl EarlierGuard {
    fn read() -> Result<Option<Self>> {
        let Some(bytes) = state::read(FILE)? else { return Ok(None) };
        let earlier: Self = serde_json::from_slice(&bytes).context("cannot read which guard the node had before")?;
        let version = earlier.version;
        ensure!(version == VERSION, "{FILE} has format version {version}, and this isons reads version {VERSION}");
        Ok(Some(earlier))
    }

    fn write(&self) -> Result<()> {
        state::write(FILE, &serde_json::to_vec(self)?)
    }

    /// The node's own guard: the earlier one, unless its administrator has since replaced the chart's.
    fn own(self, running: Option<Config>) -> Option<Config> {
        let is_replaced = self.applied.is_some() && running.is_some() && running != self.applied;
        if is_replaced { running } else { self.config }
    }
}

pub(crate) fn start(values: &GuardValues) -> Result<Config> {
    let running = isons_guard::settings()?;
    let config = values.over(running.clone())?;
    let own = EarlierGuard::read()?.map_or(running.clone(), |earlier| earlier.own(running));
    // Until it is known which of the two is in force, neither counts as the administrator's.
    let mut earlier = EarlierGuard { version: VERSION, config: own, applied: None };
    earlier.write()?;
    put_in_force(config.clone())?;
    earlier.applied = Some(config.clone());
    earlier.write()?;
    Ok(config)
}

fn put_in_force(config: Config) -> Result<()> {
    let shown = format!("mode {}, policy {}", config.mode, config.policy.name());
    let started = isons_guard::start(config)?;
    started.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    tracing::info!("the guard {} in force: {shown}", if started.changed { "is now" } else { "was already" });
    Ok(())
}

/// Leaves the guard alone if no pod has started it since the boot.
pub(crate) fn restore() -> Result<()> {
    let Some(earlier) = EarlierGuard::read()? else { return Ok(()) };
    match earlier.own(isons_guard::settings()?) {
        Some(config) => put_in_force(config),
        None => Ok(isons_guard::stop().map(|_| tracing::info!("the guard is removed"))?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(mode: Mode, policy: &str, capacity: u32) -> Config {
        Config { mode, policy: Policy::named(policy.as_ref()).unwrap(), capacity }
    }

    #[test]
    fn a_value_that_is_not_set_never_weakens_the_nodes_guard() {
        let unset = |running| GuardValues::default().over(running).unwrap();
        let enforcing = config(Mode::Enforce, "strict", 7);
        assert_eq!(unset(Some(enforcing.clone())), enforcing);
        assert_eq!(unset(None), config(Mode::Audit, "compatible", DEFAULT_CAPACITY));
        assert_eq!(unset(Some(config(Mode::Audit, "strict", 7))), config(Mode::Audit, "compatible", 7));
        let set = GuardValues { mode: Some(Mode::Audit), policy: Some("compatible".into()), capacity: Some(9) };
        assert_eq!(set.over(Some(enforcing)).unwrap(), config(Mode::Audit, "compatible", 9));
    }

    #[test]
    fn a_guard_that_the_administrator_started_after_the_charts_is_the_nodes_own() {
        let charts = Some(config(Mode::Audit, "compatible", 7));
        let later = Some(config(Mode::Enforce, "strict", 7));
        let earlier = || EarlierGuard { version: VERSION, config: None, applied: charts.clone() };
        assert_eq!(earlier().own(charts.clone()), None);
        assert_eq!(earlier().own(later.clone()), later);
        let released: EarlierGuard = serde_json::from_str(r#"{"version":1,"config":null}"#).unwrap();
        assert_eq!(released.own(charts), None);
    }
}
