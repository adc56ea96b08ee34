//! Ends the leases whose namespace is gone.

use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use aya::maps::{MapData, RingBuf};
use isons_sys::Call as _;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::broker::Broker;
use crate::lease::Lease;
use crate::{Error, cgroup, leftovers, lock, network};

/// How often every lease is checked, for the ends that no hint told of.
const SWEEP: Duration = Duration::from_secs(30);
/// The kernel frees a dead namespace's own keys a moment after it. The pause doubles while ids stay in use.
const FIRST_PAUSE: Duration = Duration::from_millis(20);

/// Returns only if it cannot go on.
pub(crate) fn run(mut deaths: RingBuf<MapData>, broker: &Broker) -> Result<(), Error> {
    let (mut next_sweep, mut pause) = (Instant::now() + SWEEP, FIRST_PAUSE);
    loop {
        let mut hinted = Vec::new();
        while let Some(death) = deaths.next() {
            hinted.extend(death.first_chunk().copied().map(u32::from_ne_bytes));
        }
        pause = if hinted.is_empty() { SWEEP.min(pause * 2) } else { FIRST_PAUSE };
        if Instant::now() >= next_sweep {
            broker.sweep();
            broker.supply.catch_up(&broker.leases);
            next_sweep = Instant::now() + SWEEP;
        } else {
            hinted.extend(lock(&broker.leases).revoked());
            broker.end_if_dead(hinted);
        }

        let until_sweep = next_sweep.saturating_duration_since(Instant::now());
        let wait = if lock(&broker.leases).revoked().is_empty() { until_sweep } else { until_sweep.min(pause) };
        let timeout = PollTimeout::from(wait.as_millis() as u16 + 1);
        match poll(&mut [PollFd::new(deaths.as_fd(), PollFlags::POLLIN)], timeout) {
            Err(Errno::EINTR) => {}
            polled => drop(polled.to("watch for ended namespaces")?),
        }
    }
}

impl Broker {
    /// Ends every lease whose namespace is gone.
    pub(crate) fn sweep(&self) {
        let serials: Vec<_> = lock(&self.leases).all().map(|lease| lease.serial).collect();
        self.end_if_dead(serials);
    }

    /// Ends each of these leases whose namespace is gone. What fails is tried again later.
    pub(crate) fn end_if_dead(&self, serials: impl IntoIterator<Item = u32>) {
        let is_dead = |&serial: &u32| {
            let leases = lock(&self.leases);
            let is_alive = leases.get(serial).map_or(Ok(true), |lease| leases.is_alive(lease));
            !is_alive.inspect_err(|error| tracing::error!("{error}")).unwrap_or(true)
        };
        self.end(serials.into_iter().filter(is_dead).collect());
    }

    /// Ends leases whose namespace is gone, or never got its maps.
    pub(crate) fn end(&self, serials: BTreeSet<u32>) {
        if serials.is_empty() {
            return;
        }
        let _one_at_a_time = lock(&self.ending);
        // Read after the namespaces have died, so that nothing can be added.
        let owners = leftovers::owners().inspect_err(|error| tracing::error!("{error}")).ok();
        for serial in serials {
            let Some(lease) = lock(&self.leases).get(serial).cloned() else { continue };
            if let Err(error) = self.end_one(&lease, owners.as_ref()) {
                self.log.note(lease.account, format_args!("{} keeps its ids for now: {error}", lease.name));
            }
        }
    }

    /// Its ids are lent again only once nothing is left that they own.
    fn end_one(&self, lease: &Lease, owners: Option<&BTreeSet<u32>>) -> Result<(), Error> {
        // A namespace outlives those in it.
        let nested: Vec<_> = lock(&self.leases).nested_in(lease).into_iter().cloned().collect();
        nested.iter().try_for_each(|nested| self.end_one(nested, owners))?;

        // First, since a link's name is free along with the lease's.
        let cleaned = take_back(lease);
        let mut leases = lock(&self.leases);
        leases.revoke(lease)?;
        cleaned?;
        let is_in_use = |ids| owners.is_none_or(|owners| owners.range(ids).next().is_some());
        if lease.ranges_from_the_pools().any(is_in_use) {
            let mut lease = lease.clone();
            (lease.cgroups, lease.details.has_tap) = (Vec::new(), false);
            return leases.update(lease);
        }
        leases.remove(lease)?;
        drop(leases);
        lease.ranges_from_the_pools().for_each(|ids| self.supply.give_back(ids));
        self.log.note(lease.account, format_args!("{} has ended", lease.name));
        Ok(())
    }
}

/// Removes what the lease has on the host.
pub(crate) fn take_back(lease: &Lease) -> isons_sys::Result<()> {
    network::remove_tap(lease)?;
    cgroup::take_back(lease)
}
