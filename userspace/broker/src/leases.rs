//! The namespaces that the broker knows, and what each was given.
//!
//! Every change goes to the pinned tables first, so a restart finds all of it there.

use std::collections::HashMap;
use std::ops::Range;

use isons_ebpf_common::broker::{BLOCKS, Grant};
use isons_idmap::BLOCK;
use isons_sys::ns::UserNs;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::kernel::Tables;
use crate::name::Name;
use crate::refusal::{Refusal, Result};

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Lease {
    /// Tells this lease from any other. A namespace's inode is reused as soon as it is gone.
    pub(crate) serial: u32,
    pub(crate) inode: u32,
    pub(crate) name: Name,
    /// The user whose limit it counts against.
    pub(crate) account: u32,
    /// The uids and gids lent. Empty for a namespace that only registered.
    pub(crate) ids: Range<u32>,
    pub(crate) cgroups: Vec<Delegation>,
    pub(crate) links: u32,
    pub(crate) has_grants: bool,
}

/// A cgroup's id, and the uid and gid that had it before.
pub(crate) type Delegation = (u64, u32, u32);

/// The name that a caller wants.
pub(crate) struct Wish {
    pub(crate) name: String,
    /// Whether another will do.
    pub(crate) mangle: bool,
}

pub(crate) struct Leases {
    tables: Tables,
    by_serial: HashMap<u32, Lease>,
    by_name: HashMap<Name, u32>,
    by_start: HashMap<u32, u32>,
    per_account: HashMap<u32, usize>,
    last_serial: u32,
}

impl Leases {
    pub(crate) fn restore(tables: Tables) -> std::result::Result<Self, Error> {
        let stored = tables.leases()?;
        let mut leases = Self {
            tables,
            by_serial: HashMap::new(),
            by_name: HashMap::new(),
            by_start: HashMap::new(),
            per_account: HashMap::new(),
            last_serial: fastrand::u32(..),
        };
        stored.into_iter().for_each(|lease| leases.index(lease));
        Ok(leases)
    }

    /// Records a lease. From here on, a namespace with `ids` is fenced in.
    pub(crate) fn add(
        &mut self,
        namespace: &UserNs,
        wish: &Wish,
        ids: Range<u32>,
        (account, limit): (u32, usize),
    ) -> Result<Lease> {
        let inode = namespace.inode() as u32;
        if let Ok(lease) = self.of(namespace) {
            let reason = format!("the namespace is registered already, as {}", lease.name);
            return Err(Refusal::namespace("UserNamespaceExists", reason));
        }
        if account != 0 && self.per_account.get(&account).unwrap_or(&0) >= &limit {
            return Err(Refusal::over_limit(account, limit, "ranges"));
        }
        let name = self.choose_name(wish)?;
        self.last_serial = self.last_serial.wrapping_add(1);
        while self.by_serial.contains_key(&self.last_serial) {
            self.last_serial = self.last_serial.wrapping_add(1);
        }
        let lease = Lease {
            serial: self.last_serial,
            inode,
            name,
            account,
            ids,
            cgroups: Vec::new(),
            links: 0,
            has_grants: false,
        };
        self.tables.begin(&lease)?;
        self.index(lease.clone());
        Ok(lease)
    }

    fn choose_name(&self, wish: &Wish) -> Result<Name> {
        let mut name = Name::new(&wish.name);
        loop {
            match name {
                Some(name) if !self.by_name.contains_key(&name) => return Ok(name),
                _ if wish.mangle => name = Some(Name::mangle(&wish.name, fastrand::u32(..))),
                _ => {
                    let reason = "a live namespace has that name; choose another, or set mangleName";
                    return Err(Refusal::namespace("NameExists", reason));
                }
            }
        }
    }

    fn index(&mut self, lease: Lease) {
        self.by_name.insert(lease.name.clone(), lease.serial);
        if !lease.ids.is_empty() {
            self.by_start.insert(lease.ids.start, lease.serial);
        }
        *self.per_account.entry(lease.account).or_default() += 1;
        self.by_serial.insert(lease.serial, lease);
    }

    pub(crate) fn update(&mut self, lease: Lease) -> Result<()> {
        self.tables.store(&lease)?;
        self.by_serial.insert(lease.serial, lease);
        Ok(())
    }

    pub(crate) fn grant(&mut self, lease: &Lease, grants: [Grant; 2]) -> Result<()> {
        self.update(Lease { has_grants: true, ..lease.clone() })?;
        Ok(grants.into_iter().try_for_each(|grant| self.tables.grant(grant))?)
    }

    /// Forgets a lease whose namespace is gone, or never got its maps.
    pub(crate) fn remove(&mut self, lease: &Lease) -> std::result::Result<(), Error> {
        self.tables.end(lease)?;
        self.by_serial.remove(&lease.serial);
        self.by_name.remove(&lease.name);
        self.by_start.remove(&lease.ids.start);
        match self.per_account.get_mut(&lease.account) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.per_account.remove(&lease.account)),
        }
        Ok(())
    }

    pub(crate) fn of(&self, namespace: &UserNs) -> Result<&Lease> {
        self.of_inode(namespace.inode()).ok_or_else(|| {
            let reason = "the namespace is unknown; call AllocateUserRange or RegisterUserNamespace first";
            Refusal::namespace("UserNamespaceNotRegistered", reason)
        })
    }

    /// The lease of the namespace that has this inode now.
    pub(crate) fn of_inode(&self, inode: u64) -> Option<&Lease> {
        self.get(self.tables.serial_of(inode as u32)?)
    }

    pub(crate) fn get(&self, serial: u32) -> Option<&Lease> {
        self.by_serial.get(&serial)
    }

    pub(crate) fn named(&self, name: &Name) -> Option<&Lease> {
        self.get(*self.by_name.get(name)?)
    }

    pub(crate) fn holding(&self, id: u32) -> Option<&Lease> {
        let start = if id >= BLOCKS.0 { id - id % BLOCK } else { id };
        self.get(*self.by_start.get(&start)?)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Lease> {
        self.by_serial.values()
    }

    pub(crate) fn is_alive(&self, lease: &Lease) -> bool {
        self.tables.serial_of(lease.inode) == Some(lease.serial)
    }
}
