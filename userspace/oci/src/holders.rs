//! The host ids that a new range must avoid.
//!
//! Listing a directory service's accounts, and searching every descriptor for a namespace that no process
//! is in, take longer than starting a container. Those are done once a minute, or when a file that sets ids
//! aside has changed. The namespaces that processes are in are looked at every time.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use isons_idmap::{IdKind, IdMap, IdSet, Maps, Uids};
use isons_ranges::{Host, Reservations};
use isons_sys::ns::RawMaps;
use isons_sys::scan;
use nix::dir::Dir;
use nix::fcntl::{OFlag, readlinkat};
use nix::sys::stat::Mode;
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use crate::ids::HostIds;
use crate::record::{Lock, Record};

/// A cache: one that cannot be read is made again.
const SURVEY: &str = "/run/isons-oci/survey";
const VERSION: u32 = 1;
const MAX_AGE_SECONDS: i64 = 60;

#[derive(Serialize, Deserialize)]
struct Survey {
    version: u32,
    /// Since the boot.
    second: i64,
    files: String,
    taken: Vec<HostIds>,
}

/// The ids of accounts, subid entries, named ranges, live namespaces and our other containers.
///
/// With `afresh`, ids that were given up within the last minute count as free too.
pub(crate) fn taken(lock: &Lock, others: &[Record], afresh: bool) -> Result<IdSet<Uids>> {
    let mut reservations = Reservations::new(Host::new(None)?);
    let (files, second) = (reservations.fingerprint(), clock_gettime(ClockId::CLOCK_BOOTTIME)?.tv_sec());
    let is_current = |it: &Survey| it.version == VERSION && it.files == files && second - it.second < MAX_AGE_SECONDS;
    let kept = fs::read(SURVEY).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
    let mut taken = match kept.filter(|kept| !afresh && is_current(kept)) {
        Some(kept) => [kept.taken, of_processes()?].concat(),
        None => {
            let survey = Survey { version: VERSION, second, files, taken: surveyed(&mut reservations)? };
            lock.replace(SURVEY.as_ref(), &survey)?;
            survey.taken
        }
    };
    taken.extend(others.iter().flat_map(|record| &record.maps).flat_map(outside));
    Ok(taken.into_iter().collect())
}

fn surveyed(reservations: &mut Reservations) -> Result<Vec<HostIds>> {
    let (reserved, scan) = (reservations.current()?, scan::scan()?);
    let live = scan.namespaces.iter().filter(|it| it.parent.is_some()).flat_map(|it| outside(&it.maps));
    let gids = reserved.gid.stretches().iter().map(|ids| ids.cast());
    let all: IdSet<Uids> = reserved.uid.stretches().iter().copied().chain(gids).chain(live).collect();
    Ok(all.stretches().to_vec())
}

/// A process may end at any step, and then holds nothing.
fn of_processes() -> Result<Vec<HostIds>> {
    let open = || Dir::open("/proc", OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty()).context("cannot read /proc");
    let (proc, mut taken) = (open()?, Vec::new());
    let mut seen = BTreeSet::from([readlinkat(&proc, "self/ns/user")?]);
    for entry in open()? {
        let entry = entry?;
        if let Ok(pid) = entry.file_name().to_str()
            && pid.starts_with(|first: char| first.is_ascii_digit())
            && let Ok(namespace) = readlinkat(&proc, format!("{pid}/ns/user").as_str())
            && !seen.contains(&namespace)
            && let Ok(maps) = RawMaps::read(&Path::new("/proc").join(pid))
        {
            taken.extend(outside(&maps.named()));
            seen.insert(namespace);
        }
    }
    Ok(taken)
}

fn outside(maps: &Maps) -> impl Iterator<Item = HostIds> {
    fn outside<K: IdKind>(map: &IdMap<K>) -> impl Iterator<Item = HostIds> {
        map.extents().iter().map(|extent| extent.outside().cast())
    }
    // A namespace that maps every id onto itself, as `PrivateUsers=full` makes one, is the host by another name.
    outside(&maps.uid).chain(outside(&maps.gid)).filter(|&ids| ids != HostIds::ALL)
}
