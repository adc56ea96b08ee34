//! Tells a new generation of the namespaces that are older than it is.
//!
//! The loader only names them. The programs read each one's maps from the kernel, under the kernel's
//! mutex, so it does not matter what is written or dies meanwhile.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use aya::maps::HashMap;
use isons_bpf::Attempt;
use isons_ebpf_common::{CgroupPath, MAX_REQUESTS, Namespace, Request, Usage};
use isons_sys::scan;

use crate::load::Generation;
use crate::{Result, pins, scout};

/// Namespaces by their address in the kernel and their inode. A predecessor may still have the record of a dead
/// namespace at the address of a live one.
type Records = BTreeMap<(u64, u32), Namespace>;

pub(crate) struct Adoption {
    pub(crate) usage: Usage,
    /// How many places the scan could not look into.
    pub(crate) hidden: usize,
}

/// Adopts what a scan finds, and all that the generation in `predecessor` knows.
pub(crate) fn adopt(generation: &mut Generation, predecessor: Option<&Path>) -> Result<Adoption> {
    let (mut records, hidden) = scan_host(generation)?;
    if let Some(predecessor) = predecessor {
        inherit(predecessor, &mut records)?;
    }

    let requests = &mut generation.requests;
    // This clears the trial's records.
    requests.send(&[Request::SWEEP])?;
    let adoptions = Vec::from_iter(records.into_iter().map(|((address, _), record)| Request { address, record }));
    for batch in adoptions.chunks(MAX_REQUESTS as usize) {
        requests.send(batch)?;
        if requests.usage()?.unrecorded_full != 0 {
            break;
        }
    }
    Ok(Adoption { usage: requests.usage()?, hidden })
}

fn scan_host(generation: &mut Generation) -> Result<(Records, usize)> {
    let mut locate = generation.scout.locator(&generation.btf)?;
    let mut addresses = BTreeMap::new();
    let scan = scan::scan_with(|found, open| _ = addresses.insert(found.inode, locate(found.inode as u32, open)));
    let scan = scan.to("look for live namespaces")?;

    let mut records = Records::new();
    for found in &scan.namespaces {
        let Some(&Some(address)) = addresses.get(&found.inode) else { return Err(scout::unheard()) };
        if found.parent.is_some() && !found.is_wholly_isolated() && found.raw_maps != Default::default() {
            let inode = found.inode as u32;
            let pid = found.pids.first().copied().unwrap_or(0);
            let record = Namespace::to_adopt(address, inode, pid, found.owner_uid == 0, cgroup_of(pid));
            records.insert((address, inode), record);
        }
    }
    Ok((records, scan.hidden))
}

/// Nobody saw who wrote an old namespace's map, so a member's cgroup stands in for the writer's.
fn cgroup_of(pid: u32) -> CgroupPath {
    let text = fs::read(format!("/proc/{pid}/cgroup")).unwrap_or_default();
    match text.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"0::")) {
        Some(b"/") => CgroupPath::ROOT,
        Some(path) => CgroupPath::new(&[path, b"/"].concat()),
        None => CgroupPath::UNKNOWN,
    }
}

/// A predecessor knows who wrote each map, and knows namespaces that no scan can find.
fn inherit(predecessor: &Path, records: &mut Records) -> Result<()> {
    // In this order, since a record may move from the first to the second meanwhile.
    for table in ["RESERVE", "NAMESPACES"].into_iter().filter(|table| predecessor.join(table).exists()) {
        let known: HashMap<_, u64, Namespace> = pins::open(predecessor, table)?;
        for entry in known.iter() {
            let (address, record) = entry.to("read the running guard's namespaces")?;
            if record.claims != [0; 2] || record.waiting.contains(&1) {
                records.insert((address, record.lineage.inode), record);
            }
        }
    }
    Ok(())
}
