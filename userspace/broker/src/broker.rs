//! The state that all connections share.

use std::sync::Mutex;

use isons_idmap::FOREIGN;

use crate::kernel::{Sightings, Tables};
use crate::leases::Leases;
use crate::log::Log;
use crate::peer::Peer;
use crate::subordinates::Subordinates;
use crate::supply::Supply;
use crate::{Error, Limits, cgroup, lock};

/// No lock is held while a client's descriptor is in use. `leases` is never held during a lookup
/// through NSS either, for that may come back to us as a userdb call.
pub(crate) struct Broker {
    pub(crate) limits: Limits,
    pub(crate) leases: Mutex<Leases>,
    pub(crate) supply: Supply,
    pub(crate) log: Log,
    subordinates: Mutex<Subordinates>,
}

impl Broker {
    /// Takes over the leases in `tables`, and ends those whose namespace went in the meantime.
    pub(crate) fn restore(tables: Tables, sightings: Sightings, limits: Limits) -> Result<Self, Error> {
        let leases = Leases::restore(tables)?;
        let supply = Supply::new(sightings, leases.all().map(|lease| lease.ids.clone()))?;
        let ended = leases.all().filter(|lease| !leases.is_alive(lease));
        let ended: Vec<_> = ended.map(|lease| lease.serial).collect();
        tracing::info!("took over {} leases", leases.all().count() - ended.len());
        let broker =
            Self { limits, leases: Mutex::new(leases), supply, log: Log::default(), subordinates: Mutex::default() };
        ended.into_iter().for_each(|serial| broker.release(serial));
        Ok(broker)
    }

    /// Ends a lease. Its ids are lent again only once nothing is left that they own.
    pub(crate) fn release(&self, serial: u32) {
        let Some(lease) = lock(&self.leases).get(serial).cloned() else {
            return;
        };
        let ended = cgroup::take_back(&lease).map_err(Error::from).and_then(|()| lock(&self.leases).remove(&lease));
        match ended {
            Ok(()) => {
                self.supply.give_back(lease.ids);
                self.log.note(lease.account, format_args!("{} has ended", lease.name));
            }
            Err(error) => tracing::error!("{} keeps its ids until the daemon restarts: {error}", lease.name),
        }
    }

    pub(crate) fn peer(&self, uid: u32, gid: u32) -> Peer {
        let lender = |id| match lock(&self.leases).holding(id) {
            Some(lease) => Some(lease.account),
            None => FOREIGN.contains(&id).then_some(FOREIGN.start),
        };
        let account = lender(uid).or_else(|| lock(&self.subordinates).entry_of(uid));
        Peer {
            uid,
            gid,
            // Root has no limits, but what runs in root's containers has.
            account: account.map_or(uid, |account| if account == 0 { u32::MAX } else { account }),
            passing: lender(uid).or(lender(gid)).is_some(),
        }
    }
}
