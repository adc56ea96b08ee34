//! Handing out host ids, at a cost that does not grow with the host.
//!
//! A survey lists all that is taken. It is made at the first start, when a file that sets ids aside has changed, and
//! before any id is used a second time. Every other start adds only what new processes hold, and its own ids.

use std::path::Path;

use anyhow::{Result, bail};
use isons_idmap::{BLOCK, Id, IdRange, IdSet, Uids};
use isons_ranges::{Holder, Host, Party, Reservations, Taken};
use isons_sys::scan::{self, Mark};
use nix::errno::Errno;
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::space::Space;
use crate::files::read_limited;
use crate::plan::ids::{self, HostIds, InsideIds};
use crate::store::{self, Lock, Record};

/// A cache: one that cannot be read is made again.
const SURVEY: &str = "/run/isons-oci/survey";
const VERSION: u32 = 2;
/// A directory service's accounts change with no file to show for it.
const MAX_AGE_SECONDS: i64 = 60;
/// The guard may know of a holder that no scan can find, so a refused range is not the last try.
const TRIES: usize = 8;

#[derive(Serialize, Deserialize)]
struct Survey {
    version: u32,
    /// The state of the files that set ids aside.
    files: String,
    /// When a directory service was last asked, in seconds since the boot. `None` if the host has none.
    asked: Option<i64>,
    processes: Mark,
    taken: Vec<HostIds>,
}

/// Calls `make` with the first of `count` free ids. The lock is to be held until a record has them.
pub(super) fn take(count: u32, make: impl Fn(u32) -> Result<Space>) -> Result<(Space, Lock)> {
    let mut reservations = Reservations::new(Host::new(None)?);
    let mut afresh = false;
    let mut refusals = 0;
    loop {
        let (mut survey, lock, is_fresh) = Survey::current(&mut reservations, afresh)?;
        let next = lock.next_id();
        let found = survey.place(count, next);
        afresh = true;
        let ids = match found {
            Some(ids) if is_fresh || !ids::has_turned(next, ids) => ids,
            None if is_fresh => {
                bail!("no {count} host ids in a row are free; `isons list` and `isons subid list` show the holders")
            }
            _ => continue,
        };
        survey.add(&whole_blocks(ids).into());
        lock.replace(SURVEY.as_ref(), &survey)?;
        lock.set_next_id(ids.end())?;
        let is_refusal =
            |error: &anyhow::Error| error.downcast_ref().map(isons_sys::Error::errno) == Some(Errno::EPERM);
        match make(ids.start().get()) {
            Err(error) if is_refusal(&error) && refusals < TRIES => refusals += 1,
            made => return Ok((made?, lock)),
        }
    }
}

impl Survey {
    /// With the lock, and whether the survey is a new one. A directory service is asked only while the lock is free.
    fn current(reservations: &mut Reservations, afresh: bool) -> Result<(Self, Lock, bool)> {
        let files = reservations.fingerprint();
        let now = clock_gettime(ClockId::CLOCK_BOOTTIME)?.tv_sec();
        let mut accounts = None;
        let mut lock = Lock::take()?;
        while let Some(mut survey) = Self::read().filter(|survey| !afresh && survey.files == files) {
            if accounts.is_none() && survey.asked.is_some_and(|asked| now - asked >= MAX_AGE_SECONDS) {
                // Other starts go by the last answer meanwhile.
                survey.asked = Some(now);
                lock.replace(SURVEY.as_ref(), &survey)?;
                drop(lock);
                accounts = Some(reservations.current()?.either());
                lock = Lock::take()?;
                continue;
            }
            survey.add(&accounts.unwrap_or_default());
            survey.add_newcomers()?;
            return Ok((survey, lock, false));
        }
        drop(lock);
        let asked = reservations.has_directory_service().then_some(now);
        let taken = reservations.current()?.either().stretches().to_vec();
        let mark = Mark::now()?;
        let live = scan::scan()?.namespaces;
        let mut survey = Self { version: VERSION, files, asked, processes: mark.watching(&live), taken };
        survey.add(&Taken::by_namespaces(&live).either());
        survey.add(&Host::new(None)?.directory_ids());
        let lock = Lock::take()?;
        survey.add(&store::records().flat_map(|record| held_by(&record)).collect());
        Ok((survey, lock, true))
    }

    fn read() -> Option<Self> {
        let survey: Self = serde_json::from_slice(&read_limited(Path::new(SURVEY)).ok()?).ok()?;
        (survey.version == VERSION).then_some(survey)
    }

    fn add(&mut self, more: &IdSet<Uids>) {
        let all: IdSet<Uids> = self.taken.iter().chain(more.stretches()).copied().collect();
        self.taken = all.stretches().to_vec();
    }

    fn add_newcomers(&mut self) -> Result<()> {
        let (namespaces, mark) = scan::newcomers(&self.processes)?;
        self.processes = mark;
        self.add(&Taken::by_namespaces(&namespaces).either());
        Ok(())
    }

    /// The first id will own the namespace, so no process may have it already.
    fn place(&mut self, count: u32, next: u32) -> Option<HostIds> {
        loop {
            let ids = ids::place(count, &self.taken.iter().copied().collect(), next)?;
            if !isons_sys::process::runs_as(ids.start().get()) {
                return Some(ids);
            }
            self.add(&IdRange::single(ids.start())?.into());
        }
    }
}

/// The containers whose records keep `id` from others, also where no namespace maps it. Only root can see any.
pub fn reserving(id: u32) -> Vec<Holder<Uids>> {
    let holder = |record: Record| {
        let ids = held_by(&record).into_iter().find(|ids| ids.contains(Id::new(id)) && record.owner != 0)?;
        Some(Holder { party: Party::Container { id: record.id, name: record.name }, ids })
    };
    store::records().filter_map(holder).collect()
}

/// A container's ids start at its owner.
fn held_by(record: &Record) -> Vec<HostIds> {
    let count = record.maps.as_ref().map_or(1, |maps| InsideIds::of(maps).count());
    let first = record.maps.as_ref().and_then(|maps| maps.uid.extents().iter().map(|it| it.outside().start()).min());
    Vec::from_iter(IdRange::new(first.map_or(record.owner, |first| first.get()), count).map(whole_blocks))
}

/// Neighbours then join into one stretch, which keeps the survey short.
fn whole_blocks(ids: HostIds) -> HostIds {
    let count = ids.count().checked_next_multiple_of(BLOCK);
    count.and_then(|count| IdRange::new(ids.start().get(), count).ok()).unwrap_or(ids)
}
