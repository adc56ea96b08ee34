//! Takes the broker's programs out of the kernel.

use std::cmp::Reverse;

use crate::lease::Lease;
use crate::leases::Leases;
use crate::{Error, kernel, listen, reaper};

/// Removes the programs and tables that a daemon left pinned, if there are any.
///
/// Refused while a daemon runs or a namespace has a lease.
pub fn unload() -> Result<(), Error> {
    let _lock = listen::exclude_other_daemons()?;
    if let Some((tables, inspector)) = kernel::open()? {
        let leases = Leases::restore(tables, inspector)?;
        let ended = leases.revoked();
        if let Some(live) = leases.all().find(|lease| !ended.contains(&lease.serial)) {
            return Err(Error::InUse { leases: leases.all().count() - ended.len(), example: live.inode });
        }
        // A nested lease gives its cgroups back to the ids of the one around it, so it goes first.
        let mut all: Vec<_> = leases.all().collect();
        let depth = |&lease: &&_| {
            std::iter::successors(Some(lease), |lease: &&Lease| leases.get(lease.details.parent?)).count()
        };
        all.sort_by_key(|lease| Reverse(depth(lease)));
        all.into_iter().try_for_each(reaper::take_back)?;
    }
    kernel::unpin()
}
