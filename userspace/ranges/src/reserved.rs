//! Every id that the host has set aside, for programs that hand out ids of their own.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use isons_idmap::pool::Pool;
use isons_idmap::{Gids, IdKind, IdSet, Kind, Uids};

use crate::accounts::{GROUP, PASSWD};
use crate::store::STORE;
use crate::survey::Survey;
use crate::{Host, Result, subid};

/// A directory service's accounts change with no file to show for it.
const MAX_AGE: Duration = Duration::from_secs(60);

/// The ids of accounts, of all subid entries (the pool's too) and of named ranges. Live
/// namespaces are not included.
#[derive(Clone, Debug, Default)]
pub struct Reserved {
    /// The uids that are set aside.
    pub uid: IdSet<Uids>,
    /// The gids that are set aside.
    pub gid: IdSet<Gids>,
}

/// Keeps a [`Reserved`] current. While nothing changes, asking costs a look at five files' times.
#[derive(Debug)]
pub struct Reservations {
    host: Host,
    reserved: Reserved,
    read: Option<(Instant, Stamps)>,
}

/// Each file's inode, size and change time.
type Stamps = [Option<(u64, u64, i64, i64)>; 5];

impl Reservations {
    /// Reads nothing yet.
    pub fn new(host: Host) -> Self {
        Self { host, reserved: Reserved::default(), read: None }
    }

    /// Reads the files again if one has changed, or if the last reading is a minute old.
    pub fn current(&mut self) -> Result<&Reserved> {
        // Taken before reading, so that a change during the read shows next time.
        let stamps = self.stamps();
        let fresh = |(when, then): (Instant, Stamps)| then == stamps && when.elapsed() < MAX_AGE;
        if !self.read.is_some_and(fresh) {
            let survey = Survey::new(&self.host)?;
            self.reserved = Reserved { uid: self.of_kind(&survey)?, gid: self.of_kind(&survey)? };
            self.read = Some((Instant::now(), stamps));
        }
        Ok(&self.reserved)
    }

    /// A text that changes whenever one of the files does, for a caller that keeps the result between runs.
    pub fn fingerprint(&self) -> String {
        format!("{:?}", self.stamps())
    }

    fn of_kind<K: IdKind>(&self, survey: &Survey) -> Result<IdSet<K>> {
        let file = self.host.subid_file::<K>()?;
        let mut ids: Vec<_> = file.entries().filter_map(|entry| entry.range()).collect();
        ids.extend(survey.holders().map(|holder| holder.ids));
        if matches!(self.host.has_shadow(), Ok(false)) {
            ids.extend(Pool::<K>::without_shadow().ids().stretches());
        }
        Ok(ids.into_iter().collect())
    }

    fn stamps(&self) -> Stamps {
        let [subuid, subgid] = [Kind::Uid, Kind::Gid].map(subid::file_name);
        [subuid, subgid, PASSWD, GROUP, STORE].map(|file| {
            let stat = fs::metadata(self.host.shown(file)).ok()?;
            Some((stat.ino(), stat.size(), stat.ctime(), stat.ctime_nsec()))
        })
    }
}
