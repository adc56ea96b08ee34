//! Who holds an id.

use std::fmt::{self, Display};

use isons_idmap::accounts::Role;
use isons_idmap::pool::BUILT_IN;
use isons_idmap::subid::{Entry, SubidFile};
use isons_idmap::{Id, IdKind, IdRange, Kind, Printable, Uids};
use nix::unistd::Group;
use serde::Serialize;

use crate::survey::Survey;
use crate::{Host, Name, NamedRange, Result};

/// Ids, and who holds them. In JSON, the fields of both stand side by side.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(bound = "K: IdKind")]
pub struct Holder<K> {
    /// Who holds them.
    #[serde(flatten)]
    pub party: Party,
    /// The host ids.
    #[serde(flatten)]
    pub ids: IdRange<K>,
}

/// Something that holds ids. It prints as a phrase that fits after "held by", and its strings
/// are safe to show.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum Party {
    /// A user or a group.
    Account {
        /// How the account uses the id.
        role: Role,
        /// The account's name.
        name: String,
    },
    /// A line of subuid or subgid.
    Entry {
        /// The file's path.
        file: String,
        /// The line's number, from 1.
        line: u32,
        /// The owner, as the line spells it.
        owner: String,
        /// False if a `!` stands before the owner.
        enabled: bool,
    },
    /// With `raw`, the ids are named by one of the range's `raw.idmap` lines.
    Range {
        /// The range's name.
        name: Name,
        /// Whether a raw line names the ids, and not the range's base.
        raw: bool,
    },
    /// A live user namespace.
    Namespace {
        /// As in /proc/PID/ns/user.
        inode: u64,
        /// The user who made it.
        owner_uid: u32,
        /// A process in it, if there is one.
        pid: Option<u32>,
        /// That process's name.
        comm: Option<String>,
    },
    /// A container of the OCI runtime.
    Container {
        /// The id that the engine gave it.
        id: String,
        /// Its name, where the engine lets that be known.
        name: Option<String>,
    },
    /// A range that was released. Files may still carry its ids, so they are the last to be handed out.
    Released {
        /// The name that it had.
        name: Name,
    },
    /// The ids that systemd keeps to own container trees.
    Foreign,
    /// The pool of a host without subuid and subgid.
    Pool,
    /// A directory service that may have these ids without listing them.
    Directory {
        /// Its name in `nsswitch.conf`.
        source: String,
    },
}

impl Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Account { role, name } => write!(f, "{} {name}", role.as_str()),
            Self::Entry { file, line, owner, enabled } => {
                let state = if *enabled { "" } else { "disabled " };
                write!(f, "the {state}entry of {owner} at {file}:{line}")
            }
            Self::Range { name, raw: false } => write!(f, "range {name}"),
            Self::Range { name, raw: true } => write!(f, "a raw line of range {name}"),
            Self::Released { name } => write!(f, "the released range {name}"),
            Self::Foreign => f.write_str("the foreign range"),
            Self::Pool => f.write_str("the built-in pool"),
            Self::Directory { source } => write!(f, "the reserve for the directory service `{source}`"),
            Self::Container { id, name: Some(name) } => write!(f, "container {name} ({id:.12})"),
            Self::Container { id, name: None } => write!(f, "container {id}"),
            Self::Namespace { inode, owner_uid, pid, comm } => {
                write!(f, "namespace {inode}, owner uid {owner_uid}")?;
                pid.iter().try_for_each(|pid| write!(f, ", pid {pid}"))?;
                comm.iter().try_for_each(|comm| write!(f, " ({comm})"))
            }
        }
    }
}

impl<K: IdKind> Holder<K> {
    pub(crate) const FOREIGN: Self = Self { party: Party::Foreign, ids: IdRange::FOREIGN };

    pub(crate) fn account(id: Id<K>, role: Role, name: &[u8]) -> Option<Self> {
        let name = Printable::new(name).to_string();
        Some(Self { party: Party::Account { role, name }, ids: IdRange::single(id)? })
    }

    pub(crate) fn entry(host: &Host, entry: &Entry<'_, K>) -> Option<Self> {
        Some(Self {
            ids: entry.range()?,
            party: Party::Entry {
                file: host.subid_shown(K::KIND).to_string(),
                line: entry.line,
                owner: Printable::new(entry.owner).to_string(),
                enabled: entry.enabled,
            },
        })
    }

    /// The range's base, then its raw lines.
    pub(crate) fn range(range: &NamedRange) -> impl Iterator<Item = Self> {
        let raw = range.raw.host_ranges().map(|(_, ids)| (ids, true));
        let parts = [(range.base(), false)].into_iter().chain(raw);
        parts.map(|(ids, raw)| Self { party: Party::Range { name: range.name.clone(), raw }, ids })
    }
}

impl Host {
    /// The accounts, subid entries and ranges that hold `id`. Live namespaces are left to the caller.
    pub fn holders<K: IdKind>(&self, id: Id<K>) -> Result<Vec<Holder<K>>> {
        let mut holders: Vec<_> = Survey::new(self)?.holders().filter(|holder| holder.ids.contains(id)).collect();
        let is_account = |holder: &Holder<K>| matches!(holder.party, Party::Account { .. });
        if !holders.iter().any(is_account) {
            holders.splice(..0, self.unlisted_account(id)?);
        }
        // Without a pool there is no default range, and that is no reason to give no answer.
        let default = self.default_range().ok();
        holders.extend(default.iter().flat_map(Holder::range).filter(|holder| holder.ids.contains(id)));
        let file: SubidFile<K> = self.subid_file()?;
        let entries = file.entries().filter(|entry| entry.range().is_some_and(|ids| ids.contains(id)));
        holders.extend(entries.filter_map(|entry| Holder::entry(self, &entry)));
        holders.extend(IdRange::single(id).map(|id| self.subid_source().holders(self, id)).unwrap_or_default());
        let is_in_a_range = holders.iter().any(|holder| matches!(holder.party, Party::Range { .. }));
        let released = self.released_holders()?.into_iter().filter(|_| !is_in_a_range);
        holders.extend(released.chain([Holder::FOREIGN]).filter(|holder| holder.ids.contains(id)));
        Ok(holders)
    }

    /// What an id that has no holder is set aside for, if anything.
    pub fn set_aside_for(&self, id: Id<Uids>) -> Option<Holder<Uids>> {
        self.directory_holders().chain(self.built_in_holder()).find(|holder| holder.ids.contains(id))
    }

    fn built_in_holder<K: IdKind>(&self) -> Option<Holder<K>> {
        matches!(self.has_shadow(), Ok(false)).then(|| Holder { party: Party::Pool, ids: BUILT_IN.cast() })
    }

    /// What isons keeps from others, although no account, entry or range has it.
    pub(crate) fn reserves<K: IdKind>(&self) -> Result<Vec<Holder<K>>> {
        Ok(self.released_holders()?.into_iter().chain([Holder::FOREIGN]).chain(self.built_in_holder()).collect())
    }

    pub(crate) fn released_holders<K: IdKind>(&self) -> Result<Vec<Holder<K>>> {
        let holder = |range: NamedRange| Holder { ids: range.base(), party: Party::Released { name: range.name } };
        Ok(self.released()?.into_iter().map(holder).collect())
    }

    /// An account that a directory service finds by id, but leaves out of its list.
    fn unlisted_account<K: IdKind>(&self, id: Id<K>) -> Result<Option<Holder<K>>> {
        Ok(match K::KIND {
            _ if !self.is_live() => None,
            Kind::Uid => {
                self.user_by_uid(Id::new(id.get()))?.and_then(|user| Holder::account(id, Role::User, &user.name))
            }
            Kind::Gid => Group::from_gid(id.get().into())
                .unwrap_or_default()
                .and_then(|group| Holder::account(id, Role::Group, group.name.as_bytes())),
        })
    }
}
