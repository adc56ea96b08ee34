//! The namespaces that the broker knows.
//!
//! Every change goes to the pinned tables first, so a restart finds all of it there.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use isons_ebpf_common::broker::{Grant, MAX_LEASES};
use isons_idmap::BLOCK;
use isons_sys::ns::UserNs;

use crate::Error;
use crate::kernel::{Inspector, Tables};
use crate::lease::{Details, Lease};
use crate::name::Name;
use crate::refusal::{Refusal, Result};

/// Who asks for a lease, and under what name.
pub(crate) struct Applicant {
    pub(crate) name: String,
    /// Whether another name will do.
    pub(crate) mangle: bool,
    pub(crate) account: u32,
    /// How many ranges the account may have.
    pub(crate) limit: usize,
}

pub(crate) struct Leases {
    tables: Tables,
    inspector: Arc<Inspector>,
    by_serial: HashMap<u32, Lease>,
    by_name: HashMap<Name, u32>,
    /// By the first id of each range from the pools.
    by_start: HashMap<u32, u32>,
    per_account: HashMap<u32, usize>,
    /// Those whose namespace is gone, but whose ids are not free yet.
    revoked: HashSet<u32>,
    last_serial: u32,
}

impl Leases {
    pub(crate) fn restore(mut tables: Tables, inspector: Arc<Inspector>) -> std::result::Result<Self, Error> {
        let stored = tables.recover()?;
        let mut leases = Self {
            tables,
            inspector,
            by_serial: HashMap::new(),
            by_name: HashMap::new(),
            by_start: HashMap::new(),
            per_account: HashMap::new(),
            revoked: HashSet::new(),
            last_serial: fastrand::u32(..),
        };
        // A dead lease may have the name of a live one.
        for lease in stored {
            let is_alive = leases.is_alive(&lease)?;
            leases.index(lease.clone(), is_alive);
            if !is_alive {
                leases.revoke(&lease)?;
            }
        }
        leases.confirm_all()?;
        Ok(leases)
    }

    /// Completes the leases that an older daemon made, or one that was killed in the middle of a call.
    fn confirm_all(&mut self) -> std::result::Result<(), Error> {
        let is_open = |lease: &&Lease| !lease.details.is_mapped && !self.revoked.contains(&lease.serial);
        let mut open: HashMap<_, _> = self.all().filter(is_open).map(|lease| (lease.inode, lease.clone())).collect();
        if open.values().any(|lease| lease.details.place.is_none()) {
            let mut outcome = Ok(());
            isons_sys::scan::scan_with(|found, namespace| {
                if let Some(lease) = open.get_mut(&(found.inode as u32)).filter(|lease| lease.details.place.is_none()) {
                    match self.inspector.locate(namespace) {
                        Ok((place, _)) => lease.details.place = Some(place),
                        Err(error) => outcome = Err(error),
                    }
                }
            })?;
            outcome?;
        }
        open.into_values().try_for_each(|lease| self.confirm(lease))
    }

    /// A namespace that no scan finds is trusted to be there, until its end is hinted at or its inode is reused.
    fn confirm(&mut self, lease: Lease) -> std::result::Result<(), Error> {
        let Some(place) = lease.details.place else {
            return if lease.is_allocated() { self.note_mapped(lease) } else { Ok(()) };
        };
        let inspector = Arc::clone(&self.inspector);
        let Some(namespace) = inspector.read(place.address, lease.inode)? else {
            return self.revoke(&lease);
        };
        let mapped = namespace.host_ids()?;
        if !lease.ranges().all(|ids| mapped.contains(&ids)) {
            self.revoke(&lease)
        } else if namespace.has_uid_map() {
            self.note_mapped(lease)
        } else if lease.is_allocated() {
            self.revoke(&lease)
        } else {
            self.update(lease)
        }
    }

    /// Records a lease. From here on, a namespace with these ids is fenced in.
    pub(crate) fn add(
        &mut self,
        namespace: &UserNs,
        applicant: &Applicant,
        ids: Range<u32>,
        details: Details,
    ) -> Result<Lease> {
        if let Some(lease) = self.find(namespace)? {
            let reason = format!("the namespace is registered already, as {}", lease.name);
            return Err(Refusal::namespace("UserNamespaceExists", reason));
        }
        if self.is_over_limit(applicant, 1 + details.delegated.len()) {
            return Err(Refusal::over_limit(applicant.account, applicant.limit, "ranges"));
        }
        let name = self.choose_name(applicant)?;
        self.last_serial = self.last_serial.wrapping_add(1);
        while self.by_serial.contains_key(&self.last_serial) {
            self.last_serial = self.last_serial.wrapping_add(1);
        }
        let (place, is_mapped) = self.inspector.locate(namespace).map(|(place, found)| (place, found.has_uid_map()))?;
        let lease = Lease {
            serial: self.last_serial,
            inode: namespace.inode() as u32,
            name,
            account: applicant.account,
            ids,
            cgroups: Vec::new(),
            links: 0,
            has_grants: false,
            details: Details { place: Some(place), ..details },
        };
        self.tables.begin(&lease)?;
        self.index(lease.clone(), true);
        if is_mapped && !lease.is_allocated() {
            self.note_mapped(lease.clone())?;
        }
        Ok(lease)
    }

    /// The leases that would make [`Self::add`] fail. Their namespaces may be gone.
    pub(crate) fn in_the_way(&self, namespace: &UserNs, applicant: &Applicant, weight: usize) -> Result<Vec<u32>> {
        let mut serials = Vec::from_iter(self.tables.serial_of(namespace.inode() as u32)?);
        serials.extend(self.by_name.get(&Name::shorten(&applicant.name)));
        let is_full = self.by_serial.len() >= MAX_LEASES as usize;
        if is_full || self.is_over_limit(applicant, weight) {
            let rivals = self.all().filter(|lease| is_full || lease.account == applicant.account);
            serials.extend(rivals.map(|lease| lease.serial));
        }
        Ok(serials)
    }

    fn is_over_limit(&self, applicant: &Applicant, weight: usize) -> bool {
        applicant.account != 0 && self.per_account.get(&applicant.account).unwrap_or(&0) + weight > applicant.limit
    }

    fn choose_name(&self, applicant: &Applicant) -> Result<Name> {
        let mut name = Name::shorten(&applicant.name);
        while self.by_name.contains_key(&name) {
            if !applicant.mangle {
                let reason = "a live namespace has that name; choose another, or set mangleName";
                return Err(Refusal::namespace("NameExists", reason));
            }
            name = Name::mangle(&applicant.name, fastrand::u32(..));
        }
        Ok(name)
    }

    fn index(&mut self, lease: Lease, by_name: bool) {
        if by_name {
            self.by_name.insert(lease.name.clone(), lease.serial);
        }
        self.by_start.extend(lease.ranges_from_the_pools().map(|ids| (ids.start, lease.serial)));
        *self.per_account.entry(lease.account).or_default() += lease.weight();
        self.by_serial.insert(lease.serial, lease);
    }

    pub(crate) fn update(&mut self, lease: Lease) -> std::result::Result<(), Error> {
        self.tables.store(&lease)?;
        self.by_serial.insert(lease.serial, lease);
        Ok(())
    }

    /// Call it once the namespace has its uid map.
    pub(crate) fn note_mapped(&mut self, mut lease: Lease) -> std::result::Result<(), Error> {
        self.tables.mark_as_mapped(&lease)?;
        lease.details.is_mapped = true;
        self.update(lease)
    }

    pub(crate) fn grant(&mut self, lease: &Lease, grants: [Grant; 2]) -> Result<()> {
        self.update(Lease { has_grants: true, ..lease.clone() })?;
        Ok(grants.into_iter().try_for_each(|grant| self.tables.grant(grant))?)
    }

    /// Parts a lease from its namespace, which is gone or never got its maps. Its name is free, and its ids are not.
    pub(crate) fn revoke(&mut self, lease: &Lease) -> std::result::Result<(), Error> {
        self.tables.revoke(lease)?;
        if self.by_name.get(&lease.name) == Some(&lease.serial) {
            self.by_name.remove(&lease.name);
        }
        self.revoked.insert(lease.serial);
        Ok(())
    }

    /// Forgets a lease that has been revoked.
    pub(crate) fn remove(&mut self, lease: &Lease) -> std::result::Result<(), Error> {
        self.tables.end(lease)?;
        self.by_serial.remove(&lease.serial);
        self.revoked.remove(&lease.serial);
        for ids in lease.ranges_from_the_pools() {
            self.by_start.remove(&ids.start);
        }
        match self.per_account.get_mut(&lease.account) {
            Some(count) if *count > lease.weight() => *count -= lease.weight(),
            _ => drop(self.per_account.remove(&lease.account)),
        }
        Ok(())
    }

    /// Whether the lease's namespace still exists. No hint is needed for that, and none is trusted.
    pub(crate) fn is_alive(&self, lease: &Lease) -> std::result::Result<bool, Error> {
        let is_mapped = lease.details.is_mapped;
        if let Some(place) = lease.details.place {
            let namespace = self.inspector.read(place.address, lease.inode)?;
            if !namespace.is_some_and(|found| found.birth() == place.birth && (found.has_uid_map() || !is_mapped)) {
                return Ok(false);
            }
        }
        // After the map, since a successor loses the mark before it gets one.
        Ok((!is_mapped || self.tables.is_marked_as_mapped(lease)?)
            && self.tables.serial_of(lease.inode)? == Some(lease.serial))
    }

    pub(crate) fn find(&self, namespace: &UserNs) -> std::result::Result<Option<&Lease>, Error> {
        self.of_inode(namespace.inode() as u32)
    }

    pub(crate) fn of(&self, namespace: &UserNs) -> Result<&Lease> {
        self.find(namespace)?.ok_or_else(|| {
            let reason = "the namespace is unknown; call AllocateUserRange or RegisterUserNamespace first";
            Refusal::namespace("UserNamespaceNotRegistered", reason)
        })
    }

    /// The lease of the namespace that has this inode now.
    pub(crate) fn of_inode(&self, inode: u32) -> std::result::Result<Option<&Lease>, Error> {
        let Some(lease) = self.tables.serial_of(inode)?.and_then(|serial| self.get(serial)) else { return Ok(None) };
        Ok(self.is_alive(lease)?.then_some(lease))
    }

    pub(crate) fn get(&self, serial: u32) -> Option<&Lease> {
        self.by_serial.get(&serial)
    }

    pub(crate) fn named(&self, name: &Name) -> Option<&Lease> {
        self.get(*self.by_name.get(name)?)
    }

    /// The lease that has `id` from the pools.
    pub(crate) fn holding(&self, id: u32) -> Option<&Lease> {
        let starting_at = |start| self.get(*self.by_start.get(&start)?);
        [id, id - id % BLOCK].into_iter().filter_map(starting_at).find(|lease| lease.holds(id))
    }

    /// The leases whose ids come from the blocks of `parent`.
    pub(crate) fn nested_in(&self, parent: &Lease) -> Vec<&Lease> {
        match !parent.details.delegated.is_empty() {
            true => self.all().filter(|lease| lease.details.parent == Some(parent.serial)).collect(),
            false => Vec::new(),
        }
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Lease> {
        self.by_serial.values()
    }

    pub(crate) fn revoked(&self) -> Vec<u32> {
        self.revoked.iter().copied().collect()
    }
}
