//! Tells a new generation of the namespaces that are older than it is.
//!
//! The loader only names them. The programs read each one's maps from the kernel, under the kernel's
//! mutex, so it does not matter what is written or dies meanwhile.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use aya::maps::{Array, HashMap, MapError, Queue};
use isons_ebpf_common::{CgroupPath, Namespace, Usage};
use isons_sys::scan;

use crate::error::Attempt;
use crate::load::{Generation, LOCATE};
use crate::{Error, Result, pins};

/// How many namespaces are named at a time. The programs settle up to twice as many in one write.
const BATCH: usize = 1024;
const BPF_NOEXIST: u64 = 1;

/// Namespaces by their address in the kernel.
type Records = BTreeMap<u64, Namespace>;

pub(crate) struct Adoption {
    pub(crate) usage: Usage,
    /// How many places the scan could not look into.
    pub(crate) hidden: usize,
    /// Why the test write could not be made.
    pub(crate) untested: Option<Error>,
}

/// Adopts what a scan finds, and all that the generation in `predecessor` knows.
pub(crate) fn adopt(generation: &mut Generation, predecessor: Option<&Path>) -> Result<Adoption> {
    let (mut records, hidden) = scan_host(generation)?;
    // Last, so as to see a write that began before the new hooks were attached.
    if let Some(predecessor) = predecessor {
        inherit(predecessor, &mut records)?;
    }

    // A host that allows no new namespace can still be guarded, if there is nothing to adopt.
    let untested = match prompt() {
        Err(error) if records.is_empty() => Some(error),
        prompted => prompted.map(|()| None)?,
    };
    if untested.is_none() && usage(generation)?.passes == 0 {
        return Err(Error::SelfTest);
    }

    let records: Vec<_> = records.into_iter().collect();
    for batch in records.chunks(BATCH) {
        request(generation, batch).to("hand the live namespaces to the guard")?;
        settle(|| usage(generation))?;
        if usage(generation)?.unrecorded_full != 0 {
            break;
        }
    }
    Ok(Adoption { usage: usage(generation)?, hidden, untested })
}

fn scan_host(generation: &mut Generation) -> Result<(Records, usize)> {
    let _link = generation.attach_hook(&LOCATE)?;
    let mut located: HashMap<_, u32, u64> = generation.map("LOCATED").to("open the guard's tables")?;
    let mut addresses = BTreeMap::new();
    let scan = scan::scan_with(|found, open| {
        // The program answers this question with the namespace's address.
        let address = open.owner().ok().and_then(|_| located.get(&(found.inode as u32), 0).ok());
        addresses.insert(found.inode, address);
        let _ = located.remove(&(found.inode as u32));
    });
    let scan = scan.to("look for live namespaces")?;

    let mut records = Records::new();
    for found in &scan.namespaces {
        let Some(&Some(address)) = addresses.get(&found.inode) else {
            // The program knows the loader by its pid on the host. If that is its pid here, the program never ran.
            return Err(if in_initial_pid_namespace() { Error::SelfTest } else { Error::Contained });
        };
        // An isolated namespace has a map, but of no id of its parent's.
        if found.parent.is_some() && !found.isolated && found.raw_maps != Default::default() {
            let pid = found.pids.first().copied().unwrap_or(0);
            let record = Namespace::to_adopt(address, found.inode as u32, pid, found.owner_uid == 0, cgroup_of(pid));
            records.insert(address, record);
        }
    }
    Ok((records, scan.hidden))
}

fn in_initial_pid_namespace() -> bool {
    fs::read_link("/proc/self/ns/pid").is_ok_and(|link| link.as_os_str() == "pid:[4026531836]")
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
    let known: HashMap<_, u64, Namespace> = pins::open(predecessor, "NAMESPACES")?;
    for entry in known.iter() {
        let (address, record) = entry.to("read the running guard's namespaces")?;
        if record.died != address {
            records.insert(address, Namespace { claims: [0; 2], ..record });
        }
    }
    Ok(())
}

fn request(generation: &mut Generation, batch: &[(u64, Namespace)]) -> Result<(), MapError> {
    let mut namespaces: HashMap<_, u64, Namespace> = generation.map("NAMESPACES")?;
    for (address, record) in batch {
        match namespaces.insert(address, record, BPF_NOEXIST) {
            Err(MapError::SyscallError(error)) if error.io_error.kind() == std::io::ErrorKind::AlreadyExists => {}
            inserted => inserted?,
        }
    }
    let mut notes: Queue<_, u64> = generation.map("NOTES")?;
    batch.iter().try_for_each(|(address, _)| notes.push(address, 0))
}

fn usage(generation: &mut Generation) -> Result<Usage> {
    generation.map("USAGE").and_then(|map: Array<_, Usage>| map.get(&0, 0)).to("read the guard's tables")
}

/// Has the programs settle every note that is waiting now.
pub(crate) fn settle(mut usage: impl FnMut() -> Result<Usage>) -> Result<()> {
    // Each prompt settles many notes, so this bounds the wait on a host where more keep coming.
    for _ in 0..=usage()?.namespaces / BATCH as u64 + 4 {
        prompt()?;
        if usage()?.unsettled == 0 {
            break;
        }
    }
    Ok(())
}

/// Makes the judge run, by a write that claims nothing: only it holds the mutex that guards the tables.
fn prompt() -> Result<()> {
    let own_gid = format!("0 {} 1", nix::unistd::getegid());
    let action = "make a namespace to test the guard with";
    isons_sys::blank::with_proc_dir(|dir| fs::write(dir.join("gid_map"), own_gid)).to(action)?.to(action)
}
