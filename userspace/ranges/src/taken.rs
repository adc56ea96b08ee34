//! Which host ids are taken. Whatever hands out ids asks here: named ranges, `subid add`, the broker and the runtime.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use isons_idmap::subid::Entry;
use isons_idmap::{Gids, IdKind, IdRange, IdSet, Kind, Uids};
use isons_sys::scan::Namespace;

use crate::accounts::{GROUP, NSSWITCH, PASSWD};
use crate::store::{RELEASED, STORE};
use crate::survey::Survey;
use crate::{Host, Result, subid};

/// A directory service's accounts change with no file to show for it.
const MAX_AGE: Duration = Duration::from_secs(60);

/// Host ids that must not be handed out.
#[derive(Clone, Debug, Default)]
pub struct Taken {
    /// The uids.
    pub uid: IdSet<Uids>,
    /// The gids.
    pub gid: IdSet<Gids>,
}

impl Taken {
    /// What live namespaces hold. The caller's own, where a scan starts, holds nothing.
    pub fn by_namespaces<'a>(namespaces: impl IntoIterator<Item = &'a Namespace> + Clone) -> Self {
        Self {
            uid: namespaces.clone().into_iter().flat_map(held_by).collect(),
            gid: namespaces.into_iter().flat_map(held_by).collect(),
        }
    }

    /// The numbers that are taken as a uid or as a gid, for whoever hands out both alike.
    pub fn either(&self) -> IdSet<Uids> {
        let gids = self.gid.stretches().iter().map(|ids| ids.cast());
        self.uid.stretches().iter().copied().chain(gids).collect()
    }

    /// Whether one of these numbers is taken as a uid or as a gid.
    pub fn overlaps(&self, ids: IdRange<Uids>) -> bool {
        self.uid.overlaps(ids) || self.gid.overlaps(ids.cast())
    }
}

/// The outside ids of a namespace's map of one kind.
pub(crate) fn mapped_by<K: IdKind>(namespace: &Namespace) -> Vec<IdRange<K>> {
    match K::KIND {
        Kind::Uid => namespace.maps.uid.extents().iter().map(|it| it.outside().cast()).collect(),
        Kind::Gid => namespace.maps.gid.extents().iter().map(|it| it.outside().cast()).collect(),
    }
}

/// The ids that nobody else may be given while `namespace` lives.
pub fn held_by<K: IdKind>(namespace: &Namespace) -> Vec<IdRange<K>> {
    let mut held = if namespace.parent.is_some() { mapped_by(namespace) } else { Vec::new() };
    // One that maps nearly every id, as `PrivateUsers=full` does, is the host by another name.
    held.retain(|ids| ids.count() <= u32::MAX / 2);
    // An isolated one maps nothing, but whoever had its owner's uid could enter it.
    if namespace.isolated && K::KIND == Kind::Uid {
        held.extend(IdRange::new(namespace.owner_uid, 1));
    }
    held
}

/// The ids of what `survey` has found, and of `entries`.
pub(crate) fn of_kind<'a, K: IdKind>(survey: &Survey, entries: impl Iterator<Item = Entry<'a, K>>) -> IdSet<K> {
    entries.filter_map(|entry| entry.range()).chain(survey.holders().map(|holder| holder.ids)).collect()
}

/// What is set aside: the ids of accounts, of all subid entries (the pool's too) and of named and released ranges, but not
/// those of live namespaces or [`Host::directory_ids`]. While nothing changes, asking costs a look at seven files' times.
#[derive(Debug)]
pub struct Reservations {
    host: Host,
    reserved: Taken,
    read: Option<(Instant, Stamps)>,
}

/// Each file's inode, size and change time.
type Stamps = [Option<(u64, u64, i64, i64)>; 7];

impl Reservations {
    /// Reads nothing yet.
    pub fn new(host: Host) -> Self {
        Self { host, reserved: Taken::default(), read: None }
    }

    /// Reads the files again if one has changed, or if the last reading is a minute old.
    pub fn current(&mut self) -> Result<&Taken> {
        // Taken before reading, so that a change during the read shows next time.
        let stamps = self.stamps();
        let fresh = |(when, then): (Instant, Stamps)| then == stamps && when.elapsed() < MAX_AGE;
        if !self.read.is_some_and(fresh) {
            let survey = Survey::new(&self.host)?;
            self.reserved = Taken { uid: self.of_kind(&survey)?, gid: self.of_kind(&survey)? };
            self.read = Some((Instant::now(), stamps));
        }
        Ok(&self.reserved)
    }

    /// A text that changes whenever one of the files does, for a caller that keeps the result between runs.
    pub fn fingerprint(&self) -> String {
        format!("{:?}", self.stamps())
    }

    /// Whether accounts can come and go with no change to those files. systemd's own lie below every pool.
    pub fn has_directory_service(&self) -> bool {
        let sources = ["passwd", "group"].into_iter().flat_map(|database| self.host.sources(database));
        sources.into_iter().any(|source| source != "files" && source != "systemd")
    }

    fn of_kind<K: IdKind>(&self, survey: &Survey) -> Result<IdSet<K>> {
        let taken = of_kind(survey, self.host.subid_file::<K>()?.entries());
        let reserves = self.host.reserves()?.into_iter().map(|holder| holder.ids);
        Ok(taken.stretches().iter().copied().chain(reserves).collect())
    }

    fn stamps(&self) -> Stamps {
        let [subuid, subgid] = [Kind::Uid, Kind::Gid].map(subid::file_name);
        [subuid, subgid, PASSWD, GROUP, NSSWITCH, STORE, RELEASED].map(|file| {
            let stat = fs::metadata(self.host.shown(file)).ok()?;
            Some((stat.ino(), stat.size(), stat.ctime(), stat.ctime_nsec()))
        })
    }
}
