//! The node's guard, and the one that it had before the chart came.

use anyhow::{Context, Result, ensure};
use isons_guard::{Config, Mode, Policy};
use serde::{Deserialize, Serialize};

use crate::state;

const FILE: &str = "guard.json";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Earlier {
    version: u32,
    /// `None` if no guard was running.
    config: Option<Config>,
}

pub(crate) fn start(mode: Mode, policy: &str, capacity: u32) -> Result<Config> {
    let policy = match policy.trim() {
        name @ ("strict" | "compatible") => Policy::named(name.as_ref()),
        _ => Policy::from_text("guard.policy", policy),
    };
    let config = Config { mode, policy: policy?, capacity };
    if state::read(FILE)?.is_none() {
        state::write(FILE, &serde_json::to_vec(&Earlier { version: VERSION, config: isons_guard::settings()? })?)?;
    }
    put_in_force(config.clone())?;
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
    let Some(bytes) = state::read(FILE)? else { return Ok(()) };
    let Earlier { version, config } =
        serde_json::from_slice(&bytes).context("cannot read which guard the node had before")?;
    ensure!(version == VERSION, "{FILE} has format version {version}, and this isons reads version {VERSION}");
    match config {
        Some(config) => put_in_force(config),
        None => Ok(isons_guard::stop().map(|_| tracing::info!("the guard is removed"))?),
    }
}
