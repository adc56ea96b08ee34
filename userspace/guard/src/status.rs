//! What the running guard is set to, and how full it is.

use std::fs;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

use aya::maps::Array;
use aya::programs::{ProgramInfo, loaded_programs};
use isons_ebpf_common::{Request, Totals, Usage};
use serde::Serialize;

use crate::config::Manifest;
use crate::requests::RequestMaps;
use crate::{Config, Mode, Result, pins, support};
use isons_bpf::Attempt;

/// The guard that is in force.
#[derive(Debug, Serialize)]
pub struct Running {
    /// What becomes of a write that breaks the policy.
    pub mode: Mode,
    /// `strict`, `compatible`, or the path of the file as it was read.
    pub policy: String,
    /// Of the isons that started it.
    pub version: String,
    /// False if one of its programs has been unpinned, or function tracing is switched off.
    pub attached: bool,
    /// The table of namespaces that hold claims.
    pub namespaces: Table,
    /// The table in which claims are looked up.
    pub index: Table,
    /// How many extents are held.
    pub claims: u64,
    /// How many claims one user may hold.
    pub user_quota: u32,
    /// Maps that were let through with no room to record them.
    pub unrecorded: u64,
    /// How often the kernel skipped a program. It skips none of this version's, only those of an earlier one.
    pub missed_hooks: u64,
    /// The verdicts so far.
    pub writes: Writes,
    /// How many events there have been.
    pub events: u64,
    /// How many of those were overwritten, or found no room.
    pub lost_events: u64,
}

/// How full a table is.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Table {
    /// Entries in use.
    pub used: u64,
    /// Entries in all.
    pub capacity: u32,
}

/// Writes that asked for more than the owner's own id, by what became of them.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Writes {
    /// Overlapped nothing.
    pub allowed: u64,
    /// Overlapped as the policy allows.
    pub shared: u64,
    /// Let through by audit mode.
    pub audited: u64,
    /// Failed with EPERM.
    pub refused: u64,
}

/// `None` if the guard is not running.
pub fn status() -> Result<Option<Running>> {
    pins::read_active(|dir| {
        if usage(dir)?.namespaces != 0 {
            let queue = pins::open(dir, "NOTES").ok();
            let stamp = pins::open(dir, "BELL").ok();
            // If this process may not make a namespace, the counts include some that have died.
            let _ = RequestMaps { usage: pins::open(dir, "USAGE")?, queue, stamp }.send(&[Request::SWEEP]);
        }
        let Manifest { version, config, programs, .. } = Manifest::read(dir)?;
        let usage = usage(dir)?;
        let totals = totals()?;
        let Totals { allowed, shared, audited, refused, events, lost } = totals;
        Ok(Running {
            mode: config.mode,
            policy: config.policy.name().to_owned(),
            version,
            attached: is_attached(dir, programs),
            namespaces: Table { used: usage.namespaces, capacity: config.capacity },
            index: Table { used: usage.entries, capacity: config.index_entries() },
            claims: usage.claims,
            user_quota: config.user_claims(),
            unrecorded: usage.unrecorded_full + usage.unrecorded_quota,
            missed_hooks: missed_hooks(dir),
            writes: Writes { allowed, shared, audited, refused },
            events,
            lost_events: lost,
        })
    })
}

/// The settings of the guard that is in force, or `None` if there is none.
pub fn settings() -> Result<Option<Config>> {
    pins::read_active(|dir| Ok(Manifest::read(dir)?.config))
}

/// Whether a whole guard is in force with `config`.
pub fn is_in_force(config: &Config) -> Result<bool> {
    let matches = |dir: &Path| Manifest::read(dir).map(|it| it.config == *config && is_attached(dir, it.programs));
    Ok(pins::read_active(matches)? == Some(true))
}

fn is_attached(generation: &Path, programs: usize) -> bool {
    pins::program_ids(generation).len() == programs && !support::tracing_is_off()
}

pub(crate) fn usage(generation: &Path) -> Result<Usage> {
    Ok(pins::open::<Array<_, _>>(generation, "USAGE")?.get(&0, 0).to("read the guard's tables")?)
}

pub(crate) fn totals() -> Result<Totals> {
    Ok(pins::open::<Array<_, _>>(pins::root(), "TOTALS")?.get(&0, 0).to("read the guard's counters")?)
}

fn missed_hooks(generation: &Path) -> u64 {
    // aya does not pass this counter on.
    let misses = |program: ProgramInfo| -> Option<u64> {
        let fd = program.fd().ok()?;
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", fd.as_fd().as_raw_fd())).ok()?;
        info.lines().find_map(|line| line.strip_prefix("recursion_misses:"))?.trim().parse().ok()
    };
    let ids = pins::program_ids(generation);
    loaded_programs().flatten().filter(|program| ids.contains(&program.id())).filter_map(misses).sum()
}
