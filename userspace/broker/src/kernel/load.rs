//! Loads the programs and puts them in the place of those that an earlier daemon left.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use aya::{Btf, Ebpf, EbpfLoader, VerifierLogLevel};
use isons_bpf::{Attached, Attempt as _, take_map};
use isons_ebpf_common::broker::Hook;
use isons_sys::btf::KernelTypes;
use isons_sys::lsm::Modules;

use super::hooks::{self, DEATH_HINT};
use super::inspector::Layout;
use super::{Inspector, Kernel, Sightings, Tables, offsets, pins, trial};
use crate::Error;
use crate::bounds::Bounds;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/broker.bpf.o"));

/// Puts the programs in force, once they have passed their trial. If they fail it, older ones stay as they are.
pub(crate) fn load(bounds: &Bounds) -> Result<Kernel, Error> {
    match Modules::active() {
        Some(modules) if modules.has_bpf() => {}
        modules => return Err(Error::NoBpfLsm { active: modules.map_or("...".into(), |list| list.to_string()) }),
    }
    let (directory, links) = pins::make_directories()?;
    let types = KernelTypes::load()?;
    let mut ebpf = load_tables(&directory, &types, bounds)?;
    let attached = attach_all(&mut ebpf, &types)?;

    let tables = Tables::take(&mut ebpf)?;
    let deaths = take_map(&mut ebpf, "DEATHS")?;
    let queue = take_map(&mut ebpf, "SIGHTED")?;
    let lost = take_map(&mut ebpf, "SIGHTINGS_LOST")?;
    let mut stage = take_map(&mut ebpf, "STAGE")?;
    let inspector = Arc::new(Inspector::new(Layout::find(&types)?, ebpf)?);
    let mut sightings = Sightings { queue, lost, inspector: Arc::clone(&inspector) };
    trial::run(&mut stage, &Vec::from_iter(attached.iter().map(|&(hook, _)| hook)), &mut sightings)?;

    // Old and new programs read the same loans, so both may run for a moment. There is never a gap.
    let old = pins::entries(&links)?;
    let generation = fastrand::u32(..);
    for (hook, link) in attached {
        link.pin(&links.join(format!("{}-{generation:08x}", hooks::name(hook))))?;
    }
    for link in old {
        fs::remove_file(&link).to(format_args!("remove {}", link.display()))?;
    }
    pins::remove_retired_tables(&directory)?;
    Ok(Kernel { tables, inspector, sightings, deaths, has_isolation: types.field("user_namespace", "space").is_ok() })
}

/// Opens the tables that a daemon left, if there was one, and attaches nothing.
pub(crate) fn open() -> Result<Option<(Tables, Arc<Inspector>)>, Error> {
    let directory = pins::table_directory()?;
    if !directory.exists() {
        return Ok(None);
    }
    let types = KernelTypes::load()?;
    let mut ebpf = load_tables(&directory, &types, &Bounds::of(None))?;
    Ok(Some((Tables::take(&mut ebpf)?, Arc::new(Inspector::new(Layout::find(&types)?, ebpf)?))))
}

fn load_tables(directory: &Path, types: &KernelTypes, bounds: &Bounds) -> Result<Ebpf, Error> {
    isons_bpf::check_lockdown().map_err(isons_bpf::Error::from)?;
    EbpfLoader::new()
        .btf(None)
        .verifier_log_level(VerifierLogLevel::STATS)
        .default_map_pin_directory(directory)
        .override_global("OFFSETS", &offsets::find(types)?, true)
        .override_global("POSITIONS", &hooks::positions(types)?, true)
        .override_global("POOLS", &[&bounds.singles, &bounds.blocks].map(|ids| [ids.start, ids.end]), true)
        .load(OBJECT)
        .to("load the broker's tables")
        .map_err(Error::from)
}

/// The kernel detaches them again, unless they get pinned.
fn attach_all(ebpf: &mut Ebpf, types: &KernelTypes) -> Result<Vec<(Hook, Attached)>, Error> {
    let btf = Btf::from_sys_fs().to("read the kernel's BTF")?;
    let mut attached = Vec::new();
    for hook in hooks::wanted(types) {
        match Attached::new(ebpf, hooks::name(hook), hooks::name(hook), &btf) {
            Err(error) if hook == DEATH_HINT => tracing::warn!("leases will end only at each sweep: {error}"),
            link => attached.push((hook, link?)),
        }
    }
    Ok(attached)
}
