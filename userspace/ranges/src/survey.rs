//! One look at all that holds ids, apart from the subid files.

use std::fs;

use isons_idmap::accounts::Accounts;
use isons_idmap::{IdKind, IdRange, Printable};
use isons_sys::scan::{Namespace, scan};

use crate::{Holder, Host, NamedRange, Party, Result, taken};

pub(crate) struct Survey {
    accounts: Accounts,
    pub(crate) ranges: Vec<NamedRange>,
    pub(crate) live: Live,
}

impl Survey {
    /// Accounts and stored ranges.
    pub(crate) fn new(host: &Host) -> Result<Self> {
        Ok(Self { accounts: host.accounts()?, ranges: host.stored()?, live: Live::default() })
    }

    /// Those, and the live namespaces.
    pub(crate) fn with_live(host: &Host) -> Result<Self> {
        let mut survey = Self::new(host)?;
        survey.live = Live::scan(host)?;
        Ok(survey)
    }

    pub(crate) fn holders<K: IdKind>(&self) -> impl Iterator<Item = Holder<K>> {
        let accounts = self.accounts.uses();
        accounts
            .filter_map(|(id, role, name)| Holder::account(id, role, name))
            .chain(self.ranges.iter().flat_map(Holder::range))
            .chain(self.live.holders())
    }
}

/// The namespaces that map our ids.
#[derive(Default)]
pub(crate) struct Live {
    namespaces: Vec<(Party, Namespace)>,
    /// Whether lack of privilege may have hidden some.
    pub(crate) partial: bool,
}

impl Live {
    pub(crate) fn scan(host: &Host) -> Result<Self> {
        if !host.is_live() {
            return Ok(Self::default());
        }
        let scan = scan()?;
        let own = scan.namespaces.first().map(|namespace| namespace.inode);
        // Whatever lies deeper maps only ids that one of these does.
        let children = scan.namespaces.into_iter().filter(|child| child.parent == own);
        Ok(Self {
            namespaces: children.map(|child| (party(&child), child)).collect(),
            partial: scan.hidden > 0 && !nix::unistd::geteuid().is_root(),
        })
    }

    /// The ids that they keep from being handed out.
    pub(crate) fn holders<K: IdKind>(&self) -> impl Iterator<Item = Holder<K>> {
        self.each(taken::held_by)
    }

    /// All that they map, which is what the guard goes by.
    pub(crate) fn mappers<K: IdKind>(&self) -> impl Iterator<Item = Holder<K>> {
        self.each(taken::mapped_by)
    }

    fn each<K: IdKind>(&self, ids_of: fn(&Namespace) -> Vec<IdRange<K>>) -> impl Iterator<Item = Holder<K>> {
        self.namespaces.iter().flat_map(move |(party, namespace)| {
            ids_of(namespace).into_iter().map(|ids| Holder { party: party.clone(), ids })
        })
    }
}

fn party(namespace: &Namespace) -> Party {
    let pid = namespace.pids.first().copied();
    let comm = pid.and_then(|pid| fs::read(format!("/proc/{pid}/comm")).ok());
    Party::Namespace {
        inode: namespace.inode,
        owner_uid: namespace.owner_uid,
        pid,
        comm: comm.map(|comm| Printable::new(comm.trim_ascii_end()).to_string()),
    }
}
