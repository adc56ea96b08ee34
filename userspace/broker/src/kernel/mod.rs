//! The broker's eBPF programs and their tables.
//!
//! Both are pinned. While the daemon is away, borrowers stay fenced in and their deaths are noted.

mod load;
mod offsets;
mod pins;

use aya::maps::{HashMap, MapData, MapError, Queue, RingBuf};
use isons_ebpf_common::broker::{Grant, Loan, Record, Sighting, grantee};

pub(crate) use load::load;
pub(crate) use pins::{pinned_tables, unpin};

use crate::Error;
use crate::leases::Lease;

pub(crate) struct Kernel {
    pub(crate) tables: Tables,
    pub(crate) sightings: Sightings,
    /// The serial numbers of leases whose namespace is gone.
    pub(crate) deaths: RingBuf<MapData>,
}

pub(crate) struct Tables {
    loans: HashMap<MapData, u32, Loan>,
    records: HashMap<MapData, u32, Record>,
    grants: HashMap<MapData, Grant, u8>,
}

impl Tables {
    pub(crate) fn leases(&self) -> Result<Vec<Lease>, Error> {
        let decode = |entry: Result<(u32, Record), MapError>| serde_json::from_slice(&entry?.1).map_err(Error::Record);
        self.records.iter().map(decode).collect()
    }

    /// A crash between the two writes leaves a record without a loan, which reads as a death.
    pub(crate) fn begin(&mut self, lease: &Lease) -> Result<(), Error> {
        self.store(lease)?;
        let loan = [lease.serial, lease.ids.start, lease.ids.end - lease.ids.start];
        if let Err(error) = self.loans.insert(lease.inode, loan, 0) {
            self.records.remove(&lease.serial)?;
            return Err(error.into());
        }
        Ok(())
    }

    /// As JSON, padded with spaces.
    pub(crate) fn store(&mut self, lease: &Lease) -> Result<(), Error> {
        let mut record: Record = [b' '; _];
        serde_json::to_writer(&mut record[..], lease).map_err(Error::Record)?;
        Ok(self.records.insert(lease.serial, record, 0)?)
    }

    pub(crate) fn grant(&mut self, grant: Grant) -> Result<(), Error> {
        Ok(self.grants.insert(grant, 0, 0)?)
    }

    pub(crate) fn end(&mut self, lease: &Lease) -> Result<(), Error> {
        if self.serial_of(lease.inode) == Some(lease.serial) {
            self.loans.remove(&lease.inode)?;
        }
        if lease.has_grants {
            let grants: Vec<_> = self.grants.keys().collect::<Result<_, _>>()?;
            for grant in grants.iter().filter(|grant| grantee(grant) == lease.serial) {
                self.grants.remove(grant)?;
            }
        }
        Ok(self.records.remove(&lease.serial)?)
    }

    /// The lease of the live namespace with this inode.
    pub(crate) fn serial_of(&self, inode: u32) -> Option<u32> {
        self.loans.get(&inode, 0).ok().map(|[serial, ..]| serial)
    }
}

/// The extents that others have mapped from the pools.
pub(crate) struct Sightings(Queue<MapData, Sighting>);

impl Sightings {
    pub(crate) fn pop(&mut self) -> Result<Option<Sighting>, Error> {
        match self.0.pop(0) {
            Err(MapError::ElementNotFound) => Ok(None),
            sighting => Ok(Some(sighting?)),
        }
    }
}
