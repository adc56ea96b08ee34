//! Takes the broker's programs out of the kernel.

use crate::{Error, cgroup, kernel, listen};

/// Removes the programs and tables that a daemon left pinned, if there are any.
///
/// Refused while a daemon runs or a namespace has a lease.
pub fn unload() -> Result<(), Error> {
    let _lock = listen::exclude_other_daemons()?;
    if let Some(tables) = kernel::pinned_tables()? {
        let leases = tables.leases()?;
        let mut live = leases.iter().filter(|lease| tables.serial_of(lease.inode) == Some(lease.serial));
        if let Some(lease) = live.next() {
            return Err(Error::InUse { leases: 1 + live.count(), example: lease.inode });
        }
        leases.iter().try_for_each(cgroup::take_back)?;
    }
    kernel::unpin()
}
