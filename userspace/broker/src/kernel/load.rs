//! Loads the programs and puts them in the place of those that an earlier daemon left.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use aya::{Btf, Ebpf, EbpfLoader, VerifierLogLevel};
use isons_bpf::{Attached, Attempt as _, take_map};
use isons_sys::btf::KernelTypes;
use isons_sys::lsm::Modules;

use super::inspector::Layout;
use super::{Inspector, Kernel, Sightings, Tables, offsets, pins};
use crate::Error;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/broker.bpf.o"));

/// The function whose program hints at a namespace's end.
const DEATH_HINT: &str = "retire_userns_sysctls";
/// Hooks that Linux 6.1 lacks, or a kernel without keys.
const OPTIONAL_HOOKS: [&str; 3] = ["inode_set_acl", "key_alloc", "key_permission"];

/// Puts the programs in force.
pub(crate) fn load() -> Result<Kernel, Error> {
    match Modules::active() {
        Some(modules) if modules.has_bpf() => {}
        modules => return Err(Error::NoBpfLsm { active: modules.map_or("...".into(), |list| list.to_string()) }),
    }
    let (directory, links) = pins::make_directories()?;
    let types = KernelTypes::load()?;
    let mut ebpf = load_tables(&directory, &types)?;

    // Old and new programs read the same loans, so both may run for a moment. There is never a gap.
    let old = pins::entries(&links)?;
    attach_all(&mut ebpf, &types, &links)?;
    for link in old {
        fs::remove_file(&link).to(format_args!("remove {}", link.display()))?;
    }
    pins::remove_retired_tables(&directory)?;

    let (tables, deaths) = (Tables::take(&mut ebpf)?, take_map(&mut ebpf, "DEATHS")?);
    let (queue, lost) = (take_map(&mut ebpf, "SIGHTED")?, take_map(&mut ebpf, "SIGHTINGS_LOST")?);
    let inspector = Arc::new(Inspector::new(Layout::find(&types)?, ebpf)?);
    Ok(Kernel { tables, sightings: Sightings { queue, lost, inspector: Arc::clone(&inspector) }, inspector, deaths })
}

/// Opens the tables that a daemon left, if there was one, and attaches nothing.
pub(crate) fn open() -> Result<Option<(Tables, Arc<Inspector>)>, Error> {
    let directory = pins::table_directory()?;
    if !directory.exists() {
        return Ok(None);
    }
    let types = KernelTypes::load()?;
    let mut ebpf = load_tables(&directory, &types)?;
    Ok(Some((Tables::take(&mut ebpf)?, Arc::new(Inspector::new(Layout::find(&types)?, ebpf)?))))
}

fn load_tables(directory: &Path, types: &KernelTypes) -> Result<Ebpf, Error> {
    EbpfLoader::new()
        .btf(None)
        .verifier_log_level(VerifierLogLevel::STATS)
        .default_map_pin_directory(directory)
        .override_global("OFFSETS", &offsets::find(types)?, true)
        .load(OBJECT)
        .to("load the broker's tables")
        .map_err(Error::from)
}

/// Each program has the name of the hook or function that it attaches to.
fn attach_all(ebpf: &mut Ebpf, types: &KernelTypes, links: &Path) -> Result<(), Error> {
    let btf = Btf::from_sys_fs().to("read the kernel's BTF")?;
    let generation = fastrand::u32(..);
    let hooks = ebpf.programs().filter(|(_, program)| matches!(program, aya::programs::Program::Lsm(_)));
    let exists = |hook: &&str| !OPTIONAL_HOOKS.contains(hook) || types.has_function(&format!("bpf_lsm_{hook}"));
    let hooks: Vec<_> = hooks.map(|(hook, _)| hook).filter(exists).map(str::to_owned).collect();
    let mut attach =
        |hook: &str| Attached::new(ebpf, hook, hook, &btf)?.pin(&links.join(format!("{hook}-{generation:08x}")));
    hooks.iter().try_for_each(|hook| attach(hook))?;
    if let Err(error) = attach(DEATH_HINT) {
        tracing::warn!("leases will end only at each sweep: {error}");
    }
    Ok(())
}
