//! Which spellings of an owner mean the same one, in a few bytes for each owner.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;

use super::{MANAGERS, line, owner};
use crate::accounts::{Record, Table};

/// An owner as one number. Accounts come first, in the order of their uids, then [`MANAGERS`], then all others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Party(u32);

pub(super) struct Parties<'a> {
    users: &'a Table,
    /// Each uid, ascending, with the index of its first account.
    uids: Vec<(u32, u32)>,
    managers: [Party; MANAGERS.len()],
}

/// Finds the party of an entry's owner. It stores where names are, not names, since a file may have millions.
pub(super) struct Namer<'a> {
    parties: Parties<'a>,
    /// subuid and subgid. A position counts through the first and on into the second.
    files: [&'a [u8]; 2],
    hasher: RandomState,
    /// Indices of accounts, by name.
    accounts: HashTable<u32>,
    /// For each owner without an account, the position of its first mention.
    strangers: HashTable<u32>,
}

impl<'a> Parties<'a> {
    pub(super) fn account(&self, party: Party) -> Option<Record<'a>> {
        self.uids.get(party.0 as usize).map(|&(_, index)| self.users.get(index))
    }

    pub(super) fn is_manager(&self, party: Party) -> bool {
        self.managers.contains(&party)
    }

    /// Installers give LXD's pool to both `root` and `lxd`, and both mean the administrator.
    pub(super) fn with_managers_as_one(&self, party: Party) -> Party {
        if self.is_manager(party) { self.managers[0] } else { party }
    }

    fn of_uid(&self, uid: u32) -> Option<Party> {
        self.uids.binary_search_by_key(&uid, |&(uid, _)| uid).ok().map(|index| Party(index as u32))
    }

    fn after_accounts(&self, number: usize) -> Party {
        Party((self.uids.len() + number) as u32)
    }
}

impl<'a> Namer<'a> {
    pub(super) fn new(users: &'a Table, files: [&'a [u8]; 2]) -> Self {
        let mut uids: Vec<_> = users.iter().map(|user| user.id).zip(0..).collect();
        uids.sort_unstable();
        let (hasher, mut accounts) = (RandomState::new(), HashTable::with_capacity(uids.len()));
        uids.dedup_by_key(|&mut (uid, _)| uid);
        let name = |&index: &u32| users.get(index).name;
        for (index, user) in (0..).zip(users.iter()) {
            let is_same = |other: &u32| name(other) == user.name;
            accounts.entry(hasher.hash_one(user.name), is_same, |other| hasher.hash_one(name(other))).or_insert(index);
        }
        let parties = Parties { users, uids, managers: Default::default() };
        let mut namer = Self { parties, files, hasher, accounts, strangers: HashTable::new() };
        namer.parties.managers = MANAGERS.map(|name| namer.party(name.as_bytes(), 0));
        namer
    }

    /// `owner` stands at `position` of the files, unless it is a manager.
    pub(super) fn party(&mut self, owner: &[u8], position: usize) -> Party {
        let Self { parties, files: [first, second], hasher, accounts, strangers } = self;
        if let Some(party) = owner::uid(owner).and_then(|uid| parties.of_uid(uid)) {
            return party;
        }
        let hash = hasher.hash_one(owner);
        let account = accounts.find(hash, |&index| parties.users.get(index).name == owner);
        let uid = account.map(|&index| parties.users.get(index).id).or((owner == b"root").then_some(0));
        if let Some(party) = uid.and_then(|uid| parties.of_uid(uid)) {
            return party;
        }
        let spelled = if owner == b"0" { b"root" } else { owner };
        if let Some(number) = MANAGERS.iter().position(|name| name.as_bytes() == spelled) {
            return parties.after_accounts(number);
        }
        let name = |&position: &u32| match (position as usize).checked_sub(first.len()) {
            None => line::owner_at(&first[position as usize..]),
            Some(position) => line::owner_at(&second[position..]),
        };
        let known = strangers.entry(hash, |other| name(other) == owner, |other| hasher.hash_one(name(other)));
        parties.after_accounts(MANAGERS.len() + *known.or_insert(position as u32).get() as usize)
    }

    pub(super) fn finish(self) -> Parties<'a> {
        self.parties
    }
}
