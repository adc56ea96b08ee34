//! The state that all connections share.

use std::sync::Mutex;

use isons_idmap::FOREIGN;
use nix::unistd::Pid;

use crate::bounds::Bounds;
use crate::kernel::Sightings;
use crate::leases::Leases;
use crate::log::Log;
use crate::peer::Peer;
use crate::refusal::Refusal;
use crate::subordinates::Subordinates;
use crate::supply::Supply;
use crate::{Error, Limits, Options, lock};

/// No lock is held while a client's descriptor is in use. `leases` is never held during a lookup
/// through NSS either, for that may come back to us as a userdb call.
pub(crate) struct Broker {
    pub(crate) limits: Limits,
    /// Whether users other than root may mount an image for the host's own namespace.
    pub(crate) host_mounts_for_all: bool,
    /// Whether the kernel has isolated namespaces.
    has_isolation: bool,
    pub(crate) leases: Mutex<Leases>,
    /// Held while leases are ended, and taken before the other locks.
    pub(crate) ending: Mutex<()>,
    pub(crate) supply: Supply,
    pub(crate) log: Log,
    subordinates: Mutex<Subordinates>,
}

impl Broker {
    /// Takes over `leases`, and ends those whose namespace went in the meantime.
    pub(crate) fn restore(
        leases: Leases,
        sightings: Sightings,
        has_isolation: bool,
        options: &Options,
    ) -> Result<Self, Error> {
        let lent = leases.all().flat_map(|lease| lease.ranges_from_the_pools());
        let supply = Supply::new(Bounds::of(options.pool.as_ref()), sightings, lent)?;
        if let Some(reason) = supply.require_known_ids().as_ref().err().and_then(Refusal::reason) {
            tracing::warn!("no ids are lent: {reason}");
        }
        let ended = leases.revoked();
        tracing::info!("took over {} leases", leases.all().count() - ended.len());
        let broker = Self {
            limits: options.limits,
            host_mounts_for_all: options.host_mounts_for_all,
            has_isolation,
            leases: Mutex::new(leases),
            ending: Mutex::default(),
            supply,
            log: Log::default(),
            subordinates: Mutex::default(),
        };
        broker.end(ended.into_iter().collect());
        Ok(broker)
    }

    pub(crate) fn peer(&self, uid: u32, gid: u32, pid: Option<Pid>) -> Peer {
        let lease_of = |id| lock(&self.leases).holding(id).cloned();
        let (by_uid, by_gid) = (lease_of(uid), lease_of(gid));
        let is_foreign = FOREIGN.contains(&uid) || FOREIGN.contains(&gid);
        let account = match &by_uid {
            Some(lease) => Some(lease.account),
            None if FOREIGN.contains(&uid) => Some(FOREIGN.start),
            None => lock(&self.subordinates).entry_of(uid),
        };
        let lease = by_uid.or(by_gid);
        Peer {
            uid,
            gid,
            pid,
            // Root has no limits, but what runs in root's containers has.
            account: account.map_or(uid, |account| if account == 0 { u32::MAX } else { account }),
            is_transient: is_foreign || lease.is_some(),
            delegator: lease.filter(|lease| !is_foreign && !lease.details.delegated.is_empty()).map(|it| it.serial),
            may_be_isolated: self.has_isolation,
        }
    }
}
