//! Which containerd has the runtime, on a host that does not keep it in the usual place.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use isons_idmap::Printable;
use isons_ranges::Host;
use serde::{Deserialize, Serialize};

use super::daemon::Daemon;
use crate::{Engine, files, systemd};

const RECORD: &str = "/var/lib/isons/containerd.json";
const VERSION: u32 = 1;

/// Where a containerd has its config, and what restarts it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Containerd {
    /// Its main file.
    pub config: PathBuf,
    /// Its systemd unit.
    pub unit: String,
}

#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    #[serde(flatten)]
    containerd: Containerd,
}

impl Containerd {
    fn usual() -> Self {
        Self { config: Engine::Containerd.path(), unit: Engine::Containerd.name().to_owned() }
    }

    /// The one with this `unit`, which by default is `containerd`. Without `config`, its command line says which that is.
    pub fn find(host: &Host, config: Option<PathBuf>, unit: Option<String>) -> Result<Self> {
        let usual = Self::usual();
        let unit = unit.map_or(usual.unit.clone(), |unit| unit.trim_end_matches(".service").to_owned());
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || ":_.@-".contains(letter);
        let is_name = unit.starts_with(|letter: char| letter.is_ascii_alphanumeric()) && unit.chars().all(is_plain);
        ensure!(is_name, "`{}` is not the name of a systemd unit", Printable::new(&unit));
        let is_missing =
            unit != usual.unit && systemd::is_running(host) && systemd::property(&unit, "LoadState")? == "not-found";
        ensure!(!is_missing, "systemd has no unit {unit}.service");
        let config = match config {
            Some(config) => config,
            None => Daemon::find(host, &unit)?.and_then(|it| it.config()).unwrap_or(usual.config),
        };
        let is_file = config.is_absolute() && config.file_name().is_some();
        ensure!(is_file, "containerd's config must be a file's path that starts with /");
        Ok(Self { config, unit })
    }

    /// The one that was last given the runtime, or else the usual one.
    pub fn recorded(host: &Host) -> Result<Self> {
        Ok(Self::read(host)?.unwrap_or_else(Self::usual))
    }

    /// The one that was last given the runtime, or else the one that [`Self::find`] finds unaided.
    pub fn recorded_or_found(host: &Host) -> Result<Self> {
        Self::read(host)?.map_or_else(|| Self::find(host, None, None), Ok)
    }

    /// Fails if the unit is known to read another config than [`Self::config`].
    pub fn check_unit(&self, host: &Host) -> Result<()> {
        let read = Daemon::find(host, &self.unit)?.and_then(|daemon| daemon.config());
        let Some(other) = read.filter(|read| !files::is_same(host, read, &self.config)) else { return Ok(()) };
        bail!("{}.service reads {}, not {}", self.unit, Printable::path(&other), Printable::path(&self.config))
    }

    /// Drops the record unless that containerd still has the runtime. Nothing then knows which unit to restart.
    pub fn forget_if_unused(host: &Host) -> Result<()> {
        match Engine::Containerd.registration(host)? {
            Some(_) => Ok(()),
            None => Self::usual().record(host),
        }
    }

    pub(super) fn record(&self, host: &Host) -> Result<()> {
        let record = Record { version: VERSION, containerd: self.clone() };
        let text = (*self != Self::usual()).then(|| serde_json::to_string(&record)).transpose()?;
        if files::change(host, Path::new(RECORD), |_| Ok(text.clone()))? {
            files::remove_parent_if_empty(host, Path::new(RECORD));
        }
        Ok(())
    }

    fn read(host: &Host) -> Result<Option<Self>> {
        let Some(bytes) = files::read(host, Path::new(RECORD))? else { return Ok(None) };
        let record = serde_json::from_slice(&bytes).ok().filter(|record: &Record| record.version == VERSION);
        record.map(|record| Some(record.containerd)).with_context(|| {
            format!(
                "{RECORD} is damaged, or comes from a later isons\n  \
                 help: delete it, and run `isons oci install containerd` with its --config and --unit again"
            )
        })
    }
}
