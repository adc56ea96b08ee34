//! The leases, as the pinned tables hold them.
//!
//! A lease has a record, and may have details and marks. The programs act on its loan, which is written last.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::thread;
use std::time::Duration;

use aya::maps::{HashMap, MapData, MapError};
use aya::{Ebpf, Pod};
use isons_bpf::take_map;
use isons_ebpf_common::broker::{
    Details, Grant, Loan, Mark, Record, delegation_mark, grantee, mapped_mark, own_ids_mark,
};
use serde::Serialize;

use crate::Error;
use crate::lease::Lease;

pub(crate) struct Tables {
    loans: HashMap<MapData, u32, Loan>,
    records: HashMap<MapData, u32, Record>,
    details: HashMap<MapData, u32, Details>,
    marks: HashMap<MapData, Mark, u8>,
    grants: HashMap<MapData, Grant, u8>,
}

impl Tables {
    pub(super) fn take(ebpf: &mut Ebpf) -> Result<Self, MapError> {
        Ok(Self {
            loans: take_map(ebpf, "LOANS")?,
            records: take_map(ebpf, "RECORDS")?,
            details: take_map(ebpf, "DETAILS")?,
            marks: take_map(ebpf, "MARKS")?,
            grants: take_map(ebpf, "GRANTS")?,
        })
    }

    /// Reads every lease, and removes what belongs to none.
    pub(crate) fn recover(&mut self) -> Result<Vec<Lease>, Error> {
        let mut leases = Vec::new();
        for entry in self.records.iter() {
            let mut lease: Lease = serde_json::from_slice(&entry?.1).map_err(Error::Record)?;
            if let Some(details) = get(&self.details, lease.serial)? {
                lease.details = serde_json::from_slice(&details).map_err(Error::Record)?;
            }
            leases.push(lease);
        }
        let serials: HashSet<_> = leases.iter().map(|lease| lease.serial).collect();
        remove_where(&mut self.details, |serial| !serials.contains(serial))?;
        remove_where(&mut self.marks, |[serial, ..]| !serials.contains(serial))?;
        Ok(leases)
    }

    /// A crash between the writes leaves a record without a loan, which reads as a death.
    pub(crate) fn begin(&mut self, lease: &Lease) -> Result<(), Error> {
        let mut write = || {
            self.store(lease)?;
            standing_marks(lease).try_for_each(|mark| insert(&mut self.marks, mark, 0))?;
            let loan = [lease.serial, lease.ids.start, lease.ids.end - lease.ids.start];
            Ok(insert(&mut self.loans, lease.inode, loan)?)
        };
        write().or_else(|error| self.end(lease).and(Err(error)))
    }

    /// The record goes last, since without its details it would mean something else.
    pub(crate) fn store(&mut self, lease: &Lease) -> Result<(), Error> {
        insert(&mut self.details, lease.serial, padded_json(&lease.details)?)?;
        Ok(insert(&mut self.records, lease.serial, padded_json(lease)?)?)
    }

    pub(crate) fn grant(&mut self, grant: Grant) -> Result<(), Error> {
        Ok(insert(&mut self.grants, grant, 0)?)
    }

    /// From here on, the programs remove the mark if they see this inode without a map.
    pub(crate) fn mark_as_mapped(&mut self, lease: &Lease) -> Result<(), Error> {
        Ok(insert(&mut self.marks, mapped_mark(lease.serial, lease.inode), 0)?)
    }

    pub(crate) fn is_marked_as_mapped(&self, lease: &Lease) -> Result<bool, Error> {
        Ok(get(&self.marks, mapped_mark(lease.serial, lease.inode))?.is_some())
    }

    /// Takes the lease from the programs, and leaves its record.
    pub(crate) fn revoke(&mut self, lease: &Lease) -> Result<(), Error> {
        if self.serial_of(lease.inode)? == Some(lease.serial) {
            remove(&mut self.loans, lease.inode)?;
        }
        let mut marks = standing_marks(lease).chain([mapped_mark(lease.serial, lease.inode)]);
        marks.try_for_each(|mark| remove(&mut self.marks, mark))?;
        if lease.has_grants {
            remove_where(&mut self.grants, |grant| grantee(grant) == lease.serial)?;
        }
        Ok(())
    }

    pub(crate) fn end(&mut self, lease: &Lease) -> Result<(), Error> {
        self.revoke(lease)?;
        remove(&mut self.records, lease.serial)?;
        Ok(remove(&mut self.details, lease.serial)?)
    }

    /// The lease of the namespace with this inode, or of an earlier one whose end went unnoticed.
    pub(crate) fn serial_of(&self, inode: u32) -> Result<Option<u32>, Error> {
        Ok(get(&self.loans, inode)?.map(|[serial, ..]| serial))
    }
}

/// Those that a lease has from its start.
fn standing_marks(lease: &Lease) -> impl Iterator<Item = Mark> {
    let delegations = lease.details.delegated.iter().map(|&block| delegation_mark(lease.serial, block));
    delegations.chain(lease.details.own_ids.then_some(own_ids_mark(lease.serial, lease.inode)))
}

fn padded_json<const N: usize>(value: &impl Serialize) -> Result<[u8; N], Error> {
    let mut bytes = [b' '; N];
    serde_json::to_writer(&mut bytes[..], value).map_err(Error::Record)?;
    Ok(bytes)
}

fn get<K: Pod, V: Pod>(table: &HashMap<MapData, K, V>, key: K) -> Result<Option<V>, MapError> {
    match table.get(&key, 0) {
        Err(MapError::KeyNotFound) => Ok(None),
        value => value.map(Some),
    }
}

fn insert<K: Pod, V: Pod>(table: &mut HashMap<MapData, K, V>, key: K, value: V) -> Result<(), MapError> {
    patiently(|| table.insert(key, value, 0))
}

/// A key that is not there is no error.
fn remove<K: Pod, V: Pod>(table: &mut HashMap<MapData, K, V>, key: K) -> Result<(), MapError> {
    match patiently(|| table.remove(&key)) {
        Err(MapError::SyscallError(error)) if error.io_error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

fn remove_where<K: Pod, V: Pod>(
    table: &mut HashMap<MapData, K, V>,
    unwanted: impl Fn(&K) -> bool,
) -> Result<(), MapError> {
    let keys: Vec<_> = table.keys().collect::<Result<_, _>>()?;
    keys.into_iter().filter(unwanted).try_for_each(|key| remove(table, key))
}

/// A table's entries come from a small cache that the kernel refills in the background, under PREEMPT_RT from a
/// thread. ENOMEM means that it has not got to that yet, and EBUSY that a lock was contended. A full table
/// gives E2BIG.
fn patiently(mut change: impl FnMut() -> Result<(), MapError>) -> Result<(), MapError> {
    /// The pauses double from a millisecond, to eight seconds in all.
    const RETRIES: u32 = 13;
    for retry in 0..RETRIES {
        match change() {
            Err(MapError::SyscallError(error))
                if matches!(error.io_error.kind(), ErrorKind::OutOfMemory | ErrorKind::ResourceBusy) =>
            {
                thread::sleep(Duration::from_millis(1 << retry));
            }
            outcome => return outcome,
        }
    }
    change()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::Place;
    use crate::lease::{self, MAX_CGROUPS, MAX_DELEGATIONS};
    use crate::name::{MAX_LENGTH, Name};

    #[test]
    fn the_longest_lease_fits_its_tables() {
        let details = lease::Details {
            place: Some(Place { address: u64::MAX, birth: u64::MAX }),
            delegated: vec![u32::MAX; MAX_DELEGATIONS],
            parent: Some(u32::MAX),
            ..lease::Details::default()
        };
        let lease = Lease {
            serial: u32::MAX,
            inode: u32::MAX,
            name: Name::new(&"n".repeat(MAX_LENGTH)).unwrap(),
            account: u32::MAX,
            ids: u32::MAX - 1..u32::MAX,
            cgroups: vec![(u64::MAX, u32::MAX, u32::MAX); MAX_CGROUPS],
            links: u32::MAX,
            has_grants: false,
            details,
        };
        let _: Record = padded_json(&lease).unwrap();
        let _: Details = padded_json(&lease.details).unwrap();
    }

    #[test]
    fn a_table_that_is_short_of_memory_is_tried_again_and_a_full_one_is_not() {
        let attempts = |errno| {
            let mut attempts = 0;
            let outcome = patiently(|| {
                attempts += 1;
                let io_error = std::io::Error::from_raw_os_error(errno);
                if attempts < 3 { Err(aya::sys::SyscallError { call: "update", io_error }.into()) } else { Ok(()) }
            });
            (attempts, outcome.is_ok())
        };
        assert_eq!([nix::libc::ENOMEM, nix::libc::E2BIG].map(attempts), [(3, true), (1, false)]);
    }
}
