//! What a generation of the guard is started with.

use std::fmt::{self, Display};
use std::path::Path;

use aya::maps::{Array, MapData};
use serde::{Deserialize, Serialize};

use crate::{Policy, Result, pins};
use isons_bpf::Attempt;

/// How many namespaces may hold claims by default. With the slack that the tables need, it just fits 2^17 buckets.
pub const DEFAULT_CAPACITY: u32 = 125_000;
/// The largest capacity.
pub const MAX_CAPACITY: u32 = 2_000_000;

/// What becomes of a write that breaks the policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Refuses it, and records that.
    Enforce,
    /// Records what `Enforce` would refuse, and lets it through.
    Audit,
}

impl Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Enforce => "enforce",
            Self::Audit => "audit",
        })
    }
}

/// The settings of a guard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Config {
    /// What becomes of a write that breaks the policy.
    pub mode: Mode,
    /// Which overlaps are allowed.
    pub policy: Policy,
    /// How many namespaces may hold claims.
    pub capacity: u32,
}

impl Config {
    /// A namespace with one extent of each kind takes two to eight entries.
    pub(crate) fn index_entries(&self) -> u32 {
        self.capacity.saturating_mul(8).max(8192)
    }

    pub(crate) fn user_claims(&self) -> u32 {
        (self.capacity / 4).max(2)
    }
}

/// Pinned with a generation, as JSON, so that it lives and dies with the programs.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) version: String,
    build: String,
    pub(crate) config: Config,
    /// How many programs it has pinned.
    #[serde(default = "programs_before_they_were_counted")]
    pub(crate) programs: usize,
}

fn programs_before_they_were_counted() -> usize {
    7
}

const PIN: &str = "MANIFEST";
type Page = [u8; 4096];

impl Manifest {
    pub(crate) fn new(config: Config) -> Self {
        Self { version: env!("CARGO_PKG_VERSION").into(), build: env!("GUARD_BUILD").into(), config, programs: 1 }
    }

    pub(crate) fn pin(&self, generation: &Path) -> Result<()> {
        let action = "store the guard's settings";
        let mut json = serde_json::to_vec(self).to(action)?;
        json.resize(json.len().next_multiple_of(size_of::<Page>()), b' ');
        let pages: &[Page] = json.as_chunks().0;
        let mut map = Array::<MapData, Page>::create(pages.len() as u32, 0).to(action)?;
        for (index, page) in (0..).zip(pages) {
            map.set(index, page, 0).to(action)?;
        }
        Ok(map.pin(generation.join(PIN)).to(action)?)
    }

    pub(crate) fn read(generation: &Path) -> Result<Self> {
        let action = "read the guard's settings";
        let map: Array<_, Page> = pins::open(generation, PIN)?;
        let pages = map.iter().collect::<Result<Vec<_>, _>>().to(action)?;
        Ok(serde_json::from_slice(pages.as_flattened()).to(action)?)
    }
}
