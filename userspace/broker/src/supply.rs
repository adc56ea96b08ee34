//! Finds ids that nobody else has.

use std::ops::Range;
use std::sync::Mutex;

use isons_ebpf_common::broker::LOOK_AGAIN;
use isons_idmap::{IdKind, IdMap, IdRange, Uids};
use isons_ranges::{Host, Reservations};
use nix::unistd::{Group, User};

use crate::kernel::Sightings;
use crate::leases::Leases;
use crate::pool::{Pools, Use};
use crate::refusal::{Refusal, Result};
use crate::{Error, HOST_NAMESPACE, Size, lock};

pub(crate) struct Supply(Mutex<Stock>);

struct Stock {
    pools: Pools,
    reservations: Reservations,
    sightings: Sightings,
    /// Whether the pools know every live namespace: a scan, and each sighting since.
    scanned: bool,
}

impl Supply {
    pub(crate) fn new(
        sightings: Sightings,
        lent: impl Iterator<Item = Range<u32>>,
    ) -> std::result::Result<Self, Error> {
        let mut pools = Pools::new(fastrand::usize(..));
        pools.replace(lent, Use::Lent);
        Ok(Self(Mutex::new(Stock {
            pools,
            reservations: Reservations::new(Host::new(None)?),
            sightings,
            scanned: false,
        })))
    }

    /// Sets a free range aside, until it is given back.
    pub(crate) fn take(&self, size: Size, leases: &Mutex<Leases>) -> Result<Range<u32>> {
        // systemd's dynamic users share the pool of single ids, and have no namespace to show for it.
        let mut accounts = Vec::new();
        let taken = loop {
            let taken = lock(&self.0).take(size, leases);
            match taken {
                Ok(Some(id)) if size == Size::Single && is_account(id) => accounts.push(id),
                _ => break taken,
            }
        };
        accounts.into_iter().for_each(|id| self.give_back(id..id + 1));
        let start = taken?.ok_or_else(|| {
            let reason = format!(
                "every range of {} is lent, mapped or reserved\n  \
                 help: `isons list` and `isons subid list` show the holders",
                size.count()
            );
            Refusal::namespace("NoDynamicRange", reason)
        })?;
        Ok(start..start + size.count())
    }

    pub(crate) fn give_back(&self, ids: Range<u32>) {
        lock(&self.0).pools.unmark(ids, Use::Lent);
    }
}

fn is_account(id: u32) -> bool {
    matches!(User::from_uid(id.into()), Ok(Some(_))) || matches!(Group::from_gid(id.into()), Ok(Some(_)))
}

impl Stock {
    fn take(&mut self, size: Size, leases: &Mutex<Leases>) -> std::result::Result<Option<u32>, Error> {
        self.note_sightings()?;
        if self.scanned
            && let Some(start) = self.take_unreserved(size)?
        {
            return Ok(Some(start));
        }
        // Sightings only add up. A scan also drops the namespaces that have gone since.
        self.scan(leases)?;
        self.take_unreserved(size)
    }

    fn take_unreserved(&mut self, size: Size) -> std::result::Result<Option<u32>, Error> {
        let reserved = self.reservations.current()?;
        Ok(self.pools.take(size, |start| {
            let ids = IdRange::<Uids>::constant(start, size.count());
            !reserved.uid.overlaps(ids) && !reserved.gid.overlaps(ids.cast())
        }))
    }

    fn note_sightings(&mut self) -> std::result::Result<(), Error> {
        while let Some(sighting @ [first, count]) = self.sightings.pop()? {
            self.scanned &= sighting != LOOK_AGAIN;
            self.pools.mark(first..first.saturating_add(count), Use::Mapped);
        }
        Ok(())
    }

    fn scan(&mut self, leases: &Mutex<Leases>) -> std::result::Result<(), Error> {
        fn outside<K: IdKind>(map: &IdMap<K>) -> impl Iterator<Item = Range<u32>> {
            map.extents().iter().map(|extent| extent.outside().start().get()..extent.outside().end())
        }
        let mut mapped = Vec::new();
        isons_sys::scan::scan_with(|found, _| {
            if found.parent == Some(HOST_NAMESPACE) {
                let ours = lock(leases).of_inode(found.inode).map(|lease| lease.ids.clone());
                let ids = outside(&found.maps.uid).chain(outside(&found.maps.gid));
                mapped.extend(ids.filter(|ids| Some(ids) != ours.as_ref()));
            }
        })?;
        self.pools.replace(mapped, Use::Mapped);
        self.scanned = true;
        self.note_sightings()
    }
}
