//! What an owner is that is no user.

use std::cell::OnceCell;

use super::owner;
use super::problem::Problem;
use crate::accounts::{Accounts, Record, Table};

/// kubelet and Docker's userns-remap look their entry up through an account.
const SERVICES: [&[u8]; 2] = [b"kubelet", b"dockremap"];

pub(super) struct Strangers<'a> {
    accounts: &'a Accounts,
    /// Made for the first stranger, since most hosts have none.
    sorted: OnceCell<Sorted>,
}

struct Sorted {
    /// Indices, by name in lower case.
    users: Vec<u32>,
    groups: Vec<u32>,
    gids: Vec<u32>,
}

impl<'a> Strangers<'a> {
    pub(super) fn new(accounts: &'a Accounts) -> Self {
        Self { accounts, sorted: OnceCell::new() }
    }

    pub(super) fn problem(&self, owner: &[u8]) -> Problem<'a> {
        let Accounts { users, groups } = self.accounts;
        let sorted = self.sorted.get_or_init(|| {
            let mut gids: Vec<_> = groups.iter().map(|group| group.id).collect();
            gids.sort_unstable();
            Sorted { users: by_name(users), groups: by_name(groups), gids }
        });
        // sudoers and limits.conf mark a group so.
        let group = owner.strip_prefix(b"%").or(owner.strip_prefix(b"@")).unwrap_or(owner);
        let is_gid = owner::uid(group).is_some_and(|gid| sorted.gids.binary_search(&gid).is_ok());
        if SERVICES.contains(&owner) {
            Problem::Service
        } else if let Some(user) = find(users, &sorted.users, owner) {
            Problem::Misspelled(user.name)
        } else if is_gid || find(groups, &sorted.groups, group).is_some() {
            Problem::Group
        } else {
            Problem::NoAccount
        }
    }
}

fn lower(name: &[u8]) -> impl Iterator<Item = u8> {
    name.iter().map(u8::to_ascii_lowercase)
}

fn by_name(table: &Table) -> Vec<u32> {
    let mut indices: Vec<_> = (0..).zip(table.iter()).map(|(index, _)| index).collect();
    indices.sort_unstable_by(|&one, &other| lower(table.get(one).name).cmp(lower(table.get(other).name)));
    indices
}

fn find<'a>(table: &'a Table, by_name: &[u32], name: &[u8]) -> Option<Record<'a>> {
    let at = by_name.binary_search_by(|&index| lower(table.get(index).name).cmp(lower(name))).ok()?;
    Some(table.get(by_name[at]))
}
