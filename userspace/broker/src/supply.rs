//! Finds ids that nobody else has.

use std::ops::Range;
use std::sync::Mutex;

use isons_idmap::{Gids, IdKind, IdRange, Printable, Uids};
use isons_ranges::{Host, Reservations, held_by};
use isons_sys::scan::Namespace;
use nix::unistd::{Group, User};
use serde_json::json;

use crate::bounds::Bounds;
use crate::broker::Broker;
use crate::call::{Answer, Call};
use crate::kernel::Sightings;
use crate::lease::Lease;
use crate::leases::Leases;
use crate::pool::Pools;
use crate::refusal::{Refusal, Result};
use crate::{Error, HOST_NAMESPACE, Size, leftovers, lock, nsresourced};

pub(crate) struct Supply {
    pub(crate) bounds: Bounds,
    host: Host,
    free_ids: Mutex<FreeIds>,
}

struct FreeIds {
    pools: Pools,
    reservations: Reservations,
    sightings: Sightings,
    /// Whether the pools know every live namespace: a scan, and each sighting since.
    is_current: bool,
}

impl Supply {
    pub(crate) fn new(
        bounds: Bounds,
        sightings: Sightings,
        lent: impl Iterator<Item = Range<u32>>,
    ) -> std::result::Result<Self, Error> {
        let pools = Pools::new(&bounds, lent, fastrand::usize(..));
        let reservations = Reservations::new(Host::new(None)?);
        let free_ids = Mutex::new(FreeIds { pools, reservations, sightings, is_current: false });
        Ok(Self { bounds, host: Host::new(None)?, free_ids })
    }

    /// Refuses if a directory service may hold the ids. No lookup could rule that out: SSSD, for one, gives an
    /// account its id only when it is first asked for the name.
    pub(crate) fn require_known_ids(&self) -> Result<()> {
        let Some(source) = self.host.unlisted_source().filter(|_| !self.bounds.is_named) else { return Ok(()) };
        let reason = format!(
            "nsswitch.conf names `{}`, which need not list its accounts, so any id may be somebody's\n  \
             help: as root, name ids that the directory never uses, as in `isons daemon --pool 3221225472:268435456`; \
             the service takes that option from ISONS_DAEMON_OPTIONS in /etc/default/isons",
            Printable::short(&source)
        );
        Err(Refusal::namespace("DynamicRangeUnavailable", reason))
    }

    /// Sets a free range aside, until it is given back.
    pub(crate) fn take(&self, size: Size, broker: &Broker) -> Result<Range<u32>> {
        let mut start = self.take_free(size, &broker.leases)?;
        if start.is_none() {
            // Leases and sightings only add up. A sweep and a scan drop the namespaces that have gone since.
            broker.sweep();
            lock(&self.free_ids).is_current = false;
            start = self.take_free(size, &broker.leases)?;
        }
        let start = start.ok_or_else(|| {
            let reason = format!(
                "every range of {} is lent, mapped or reserved\n  \
                 help: `isons list` and `isons subid list` show the holders",
                size.count()
            );
            Refusal::namespace("NoDynamicRange", reason)
        })?;
        Ok(start..start + size.count())
    }

    fn take_free(&self, size: Size, leases: &Mutex<Leases>) -> std::result::Result<Option<u32>, Error> {
        // systemd's dynamic users share the pool of single ids, and have no namespace to show for it.
        let mut accounts = Vec::new();
        let taken = loop {
            let taken = lock(&self.free_ids).take(size, leases);
            match taken {
                Ok(Some(id)) if size == Size::Single && is_account(id) => accounts.push(id),
                _ => break taken,
            }
        };
        accounts.into_iter().for_each(|id| self.give_back(id..id + 1));
        taken
    }

    pub(crate) fn give_back(&self, ids: Range<u32>) {
        lock(&self.free_ids).pools.give_back(ids.start);
    }

    /// Whether systemd-nsresourced has mapped any of a new lease's ranges. Once the lease is recorded, it learns of
    /// them through userdb, so only a call that had asked before can still take them.
    pub(crate) fn was_overtaken(&self, lease: &Lease, leases: &Mutex<Leases>) -> Result<bool> {
        if lease.ranges().next().is_none() || !nsresourced::await_its_call()? {
            return Ok(false);
        }
        let mut free_ids = lock(&self.free_ids);
        free_ids.refresh(leases)?;
        Ok(lease.ranges().any(|ids| free_ids.pools.is_mapped(&ids)))
    }

    /// Keeps the queue of sightings from filling up between calls.
    pub(crate) fn catch_up(&self, leases: &Mutex<Leases>) {
        if let Err(error) = lock(&self.free_ids).note_sightings(leases) {
            tracing::warn!("{error}");
        }
    }
}

/// `io.isons.Broker.GetPool`.
pub(crate) fn describe(broker: &Broker, call: &mut Call) -> Result<Answer> {
    call.finish()?;
    broker.supply.require_known_ids()?;
    let blocks = &broker.supply.bounds.blocks;
    Ok(json!({ "start": blocks.start, "count": blocks.len() }).into())
}

fn is_account(id: u32) -> bool {
    matches!(User::from_uid(id.into()), Ok(Some(_))) || matches!(Group::from_gid(id.into()), Ok(Some(_)))
}

impl FreeIds {
    fn take(&mut self, size: Size, leases: &Mutex<Leases>) -> std::result::Result<Option<u32>, Error> {
        self.refresh(leases)?;
        let reserved = self.reservations.current()?;
        Ok(self.pools.take(size, |start| !reserved.overlaps(IdRange::constant(start, size.count()))))
    }

    fn refresh(&mut self, leases: &Mutex<Leases>) -> std::result::Result<(), Error> {
        self.note_sightings(leases)?;
        if self.is_current { Ok(()) } else { self.scan(leases) }
    }

    fn note_sightings(&mut self, leases: &Mutex<Leases>) -> std::result::Result<(), Error> {
        // An error loses sightings too.
        let was_current = std::mem::take(&mut self.is_current);
        let new_maps = self.sightings.collect()?;
        for (inode, mapped) in new_maps.mapped {
            not_lent(inode, mapped, leases)?.into_iter().for_each(|ids| self.pools.mark_as_mapped(ids));
        }
        self.is_current = was_current && !new_maps.is_incomplete;
        Ok(())
    }

    fn scan(&mut self, leases: &Mutex<Leases>) -> std::result::Result<(), Error> {
        let mut used: Vec<_> = leftovers::owners()?.into_iter().map(|id| id..id.saturating_add(1)).collect();
        // A lease that holds one gives its range back when that is gone.
        used.retain(|ids| lock(leases).holding(ids.start).is_none());
        for (inode, mapped) in children_of(HOST_NAMESPACE)? {
            used.extend(not_lent(inode, mapped, leases)?);
        }
        self.pools.replace_mapped(used);
        self.is_current = true;
        self.note_sightings(leases)
    }
}

/// The inode of each live child of the namespace `parent`, and the host ids that it holds.
pub(crate) fn children_of(parent: u64) -> isons_sys::Result<Vec<(u32, Vec<Range<u32>>)>> {
    fn held<K: IdKind>(namespace: &Namespace) -> impl Iterator<Item = Range<u32>> {
        held_by::<K>(namespace).into_iter().map(|ids| ids.start().get()..ids.end())
    }
    let host_ids = |namespace: &Namespace| held::<Uids>(namespace).chain(held::<Gids>(namespace)).collect();
    let children = isons_sys::scan::scan()?.namespaces.into_iter().filter(|found| found.parent == Some(parent));
    Ok(children.map(|found| (found.inode as u32, host_ids(&found))).collect())
}

/// Those of a namespace's `mapped` ranges that it does not have from us.
fn not_lent(
    inode: u32,
    mut mapped: Vec<Range<u32>>,
    leases: &Mutex<Leases>,
) -> std::result::Result<Vec<Range<u32>>, Error> {
    if !mapped.is_empty()
        && let Some(lease) = lock(leases).of_inode(inode)?
    {
        mapped.retain(|ids| !lease.ranges().any(|lent| lent == *ids));
    }
    Ok(mapped)
}
