//! Users and groups: the ids that no range may take.

use std::marker::PhantomData;

use crate::{Gids, Id, IdKind, IdRange, Kind, Uids, text};

/// One account.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    /// The login name, which need not be UTF-8.
    pub name: Vec<u8>,
    /// The user id.
    pub uid: Id<Uids>,
    /// The primary group.
    pub gid: Id<Gids>,
}

/// A line of `passwd` or `group`.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    /// The name of the user or the group.
    pub name: &'a [u8],
    /// The uid or the gid.
    pub id: u32,
    /// A user's primary group; `None` for a group.
    pub gid: Option<u32>,
}

/// The users in a `passwd` file. As in glibc, a line that is not one is passed over.
pub fn passwd(bytes: &[u8]) -> impl Iterator<Item = Record<'_>> {
    records(bytes).filter_map(|(name, id, gid)| {
        let gid = Some(number(gid?)?);
        Some(Record { name, id, gid })
    })
}

/// The groups in a `group` file.
pub fn group(bytes: &[u8]) -> impl Iterator<Item = Record<'_>> {
    records(bytes).map(|(name, id, _)| Record { name, id, gid: None })
}

/// Each member that a `group` file lists, with the group's gid.
pub fn members(bytes: &[u8]) -> impl Iterator<Item = (&[u8], Id<Gids>)> {
    records(bytes).flat_map(|(_, gid, members)| {
        let names = members.unwrap_or_default().split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
        names.filter(|name| !name.is_empty()).map(move |name| (name, Id::new(gid)))
    })
}

/// The first, third and fourth field of each line.
fn records(bytes: &[u8]) -> impl Iterator<Item = (&[u8], u32, Option<&[u8]>)> {
    let bytes = bytes.strip_prefix(text::UTF8_BOM).unwrap_or(bytes);
    text::byte_lines(bytes).filter_map(|line| {
        let mut fields = line.trim_ascii().split(|&byte| byte == b':');
        let name = fields.next()?;
        let id = number(fields.nth(1)?)?;
        let is_name = !matches!(name.first(), None | Some(b'#' | b'+' | b'-'));
        is_name.then(|| (name, id, fields.next()))
    })
}

fn number(field: &[u8]) -> Option<u32> {
    text::digits(field.trim_ascii(), 10)?.try_into().ok()
}

/// Many [`Record`]s, with their names packed into one allocation.
#[derive(Debug, Default)]
pub struct Table {
    names: Vec<u8>,
    /// Where the name ends, the id, and the primary group.
    rows: Vec<(u32, u32, Option<u32>)>,
}

impl Table {
    /// Adds a record at the end.
    ///
    /// # Panics
    ///
    /// If the names come to 4 GiB.
    pub fn push(&mut self, record: Record<'_>) {
        self.names.extend_from_slice(record.name);
        self.rows.push((self.names.len().try_into().expect("names of under 4 GiB"), record.id, record.gid));
    }

    /// The records, in the order in which they were added.
    pub fn iter(&self) -> impl Iterator<Item = Record<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }

    fn len(&self) -> u32 {
        self.rows.len() as u32
    }

    pub(crate) fn get(&self, index: u32) -> Record<'_> {
        let start = index.checked_sub(1).map_or(0, |previous| self.rows[previous as usize].0);
        let (end, id, gid) = self.rows[index as usize];
        Record { name: &self.names[start as usize..end as usize], id, gid }
    }
}

impl<'a> FromIterator<Record<'a>> for Table {
    fn from_iter<I: IntoIterator<Item = Record<'a>>>(records: I) -> Self {
        let mut table = Self::default();
        records.into_iter().for_each(|record| table.push(record));
        table.names.shrink_to_fit();
        table.rows.shrink_to_fit();
        table
    }
}

/// Every account that is known.
#[derive(Debug, Default)]
pub struct Accounts {
    /// As in `passwd`.
    pub users: Table,
    /// As in `group`.
    pub groups: Table,
}

/// How an account uses an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// A user's uid.
    User,
    /// A group's gid.
    Group,
    /// A user's primary gid, which needs no line in `group`.
    PrimaryGroup,
}

impl Role {
    /// The words that go before the account's name.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Group => "group",
            Self::PrimaryGroup => "the primary group of",
        }
    }
}

/// An id, how an account uses it, and the account's name.
type Use<'a, K> = (Id<K>, Role, &'a [u8]);

impl Accounts {
    /// Each use of an id of kind `K`, with the account's name.
    pub fn uses<K: IdKind>(&self) -> impl Iterator<Item = (Id<K>, Role, &[u8])> {
        self.indices::<K>().filter_map(|index| self.use_at(index))
    }

    /// Indices count through the groups and on into the users.
    fn indices<K: IdKind>(&self) -> std::ops::Range<u32> {
        let first = if K::KIND == Kind::Gid { 0 } else { self.groups.len() };
        first..self.groups.len() + self.users.len()
    }

    fn use_at<K: IdKind>(&self, index: u32) -> Option<Use<'_, K>> {
        let Some(user) = index.checked_sub(self.groups.len()).map(|index| self.users.get(index)) else {
            let group = self.groups.get(index);
            return Some((Id::new(group.id), Role::Group, group.name));
        };
        match K::KIND {
            Kind::Uid => Some((Id::new(user.id), Role::User, user.name)),
            Kind::Gid => Some((Id::new(user.gid?), Role::PrimaryGroup, user.name)),
        }
    }
}

/// The ids of kind `K` that accounts use, for searching by range.
pub(crate) struct UsedIds<'a, K> {
    accounts: &'a Accounts,
    /// Each id, ascending, with the index of its first use: a group comes before those whose primary group it is.
    ids: Vec<(u32, u32)>,
    kind: PhantomData<K>,
}

impl<'a, K: IdKind> UsedIds<'a, K> {
    pub(crate) fn new(accounts: &'a Accounts) -> Self {
        let mut ids = Vec::with_capacity(accounts.indices::<K>().len());
        ids.extend(accounts.indices::<K>().filter_map(|index| Some((accounts.use_at::<K>(index)?.0.get(), index))));
        ids.sort_unstable();
        ids.dedup_by_key(|&mut (id, _)| id);
        Self { accounts, ids, kind: PhantomData }
    }

    /// The use of the lowest id in `range`, and how many of the range's ids are used.
    pub(crate) fn within(&self, range: IdRange<K>) -> Option<(Use<'a, K>, u32)> {
        let rest = &self.ids[self.ids.partition_point(|&(id, _)| id < range.start().get())..];
        let &(_, index) = rest.first().filter(|&&(id, _)| id < range.end())?;
        Some((self.accounts.use_at(index)?, rest.partition_point(|&(id, _)| id < range.end()) as u32))
    }
}
