//! Users and groups: the ids that no range may take.

use std::ops::Range;

use crate::{Gids, Id, IdKind, Kind, Uids, text};

/// One account.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub name: Vec<u8>,
    pub uid: Id<Uids>,
    /// The primary group.
    pub gid: Id<Gids>,
}

/// A line of `passwd` or `group`.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub name: &'a [u8],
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
    rows: Vec<(Range<usize>, u32, Option<u32>)>,
}

impl Table {
    pub fn push(&mut self, record: Record<'_>) {
        let start = self.names.len();
        self.names.extend_from_slice(record.name);
        let name = start..self.names.len();
        self.rows.push((name, record.id, record.gid));
    }

    pub fn iter(&self) -> impl Iterator<Item = Record<'_>> {
        self.rows.iter().map(|(name, id, gid)| Record { name: &self.names[name.clone()], id: *id, gid: *gid })
    }
}

impl<'a> FromIterator<Record<'a>> for Table {
    fn from_iter<I: IntoIterator<Item = Record<'a>>>(records: I) -> Self {
        let mut table = Self::default();
        records.into_iter().for_each(|record| table.push(record));
        table
    }
}

/// Every account that is known.
#[derive(Debug, Default)]
pub struct Accounts {
    pub users: Table,
    pub groups: Table,
}

/// How an account uses an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    User,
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

impl Accounts {
    /// Each use of an id of kind `K`, with the account's name.
    pub fn uses<K: IdKind>(&self) -> impl Iterator<Item = (Id<K>, Role, &[u8])> {
        let groups = (K::KIND == Kind::Gid).then(|| self.groups.iter());
        let groups = groups.into_iter().flatten();
        let users = self.users.iter().filter_map(|user| match K::KIND {
            Kind::Uid => Some((Id::new(user.id), Role::User, user.name)),
            Kind::Gid => Some((Id::new(user.gid?), Role::PrimaryGroup, user.name)),
        });
        let groups = groups.map(|group| (Id::new(group.id), Role::Group, group.name));
        groups.chain(users)
    }
}
