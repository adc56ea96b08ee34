//! What `check` can find, and how each finding reads.

use std::fmt::{self, Display};

use super::{Defect, Encoding};
use crate::accounts::Role;
use crate::{BLOCK, IdRange, Kind, Printable, Uids};

/// One thing that is wrong with a line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding<'a> {
    /// Which of the two files.
    pub kind: Kind,
    /// Counted from 1.
    pub line: u32,
    /// Empty if the line has none.
    pub(super) owner: &'a [u8],
    pub(super) problem: Problem<'a>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Problem<'a> {
    Encoding(Encoding),
    Malformed(&'static str),
    Ignored(Defect),
    Octal {
        start: u64,
        count: u64,
    },
    ExtraFields {
        start: u64,
        count: u64,
    },
    Empty,
    Past32Bits {
        start: u64,
        count: u64,
    },
    /// The finding's kind says what sort of ids `ids` are.
    Overlap {
        ids: IdRange<Uids>,
        other: &'a [u8],
        other_line: u32,
    },
    Repeated {
        other_line: u32,
    },
    Account {
        id: u32,
        role: Role,
        name: &'a [u8],
        more: u32,
    },
    Shared {
        ids: IdRange<Uids>,
    },
    Foreign,
    TooFew {
        total: u32,
    },
    NoAccount,
    /// The owner is no user, but a group.
    Group,
    /// The owner is no user, but differs from this one only in letter case.
    Misspelled(&'a [u8]),
    /// The owner is no user, and the program that reads this entry needs it to be one.
    Service,
    Unpaired,
    /// A pool may differ between uids and gids on purpose.
    Differs {
        other_line: u32,
        pool: bool,
    },
}

impl Finding<'_> {
    /// A stable word for programs.
    pub fn code(&self) -> &'static str {
        match self.problem {
            Problem::Encoding(_) => "encoding",
            Problem::Malformed(_) => "malformed",
            Problem::Ignored(_) => "ignored",
            Problem::Octal { .. } => "octal",
            Problem::ExtraFields { .. } => "extra-fields",
            Problem::Empty => "empty",
            Problem::Past32Bits { .. } => "past-32-bits",
            Problem::Overlap { .. } => "overlap",
            Problem::Repeated { .. } => "repeated",
            Problem::Account { .. } => "account",
            Problem::Shared { .. } => "shared",
            Problem::Foreign => "foreign",
            Problem::TooFew { .. } => "too-few",
            Problem::NoAccount => "no-account",
            Problem::Group => "group",
            Problem::Misspelled(_) => "misspelled",
            Problem::Service => "service",
            Problem::Unpaired => "unpaired",
            Problem::Differs { .. } => "differs",
        }
    }

    /// False for a mere note: something unusual that may well be meant.
    pub fn is_fault(&self) -> bool {
        !matches!(
            self.problem,
            Problem::Repeated { .. } | Problem::Shared { .. } | Problem::Foreign | Problem::Differs { pool: true, .. }
        )
    }

    /// The next step. It is the same for every finding with the same [`Self::code`].
    pub fn help(&self) -> &'static str {
        match self.problem {
            Problem::Encoding(_) | Problem::Ignored(_) => "`isons subid check --fix` repairs it",
            Problem::Malformed(_) => "write it as OWNER:START:COUNT, or start it with `#`",
            Problem::Octal { .. } => "write the number that you mean, without a leading zero",
            Problem::ExtraFields { .. } => {
                "if two entries ran together, put a newline between them; else delete the rest"
            }
            Problem::Empty => "give it a count, or delete the line",
            Problem::Past32Bits { .. } => "lower its start or its count",
            Problem::Overlap { .. } | Problem::Account { .. } => {
                "shorten the entry, or move it with `isons subid remove` and `isons subid add`; \
                 `isons shift` re-owns its files"
            }
            Problem::Repeated { .. } => "merge the lines: some runtimes fail on a repeated id",
            Problem::Shared { .. } => "keep it only while a container has to use files with that id",
            Problem::Foreign => "isons leaves 2147352576-2147418111 out of a pool; for other tools, shorten the entry",
            Problem::TooFew { .. } => "`isons subid add USER` adds a block; for a pool, raise the count",
            Problem::NoAccount => {
                "if no directory service that is out of reach has the account, and no file carries the ids, \
                 `isons subid remove OWNER` frees them"
            }
            Problem::Group => "give each of its members an entry with `isons subid add USER`",
            Problem::Misspelled(_) => "write the name as the account has it",
            Problem::Service => "`useradd --system OWNER` makes the account",
            Problem::Unpaired => "`isons subid add USER` completes the pair; for a pool, copy the line",
            Problem::Differs { .. } => "give the owner the same entries in both files",
        }
    }
}

impl Display for Finding<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, owner) = (self.kind, Printable::short(self.owner));
        let twin = match kind {
            Kind::Uid => Kind::Gid,
            Kind::Gid => Kind::Uid,
        };
        match self.problem {
            Problem::Encoding(encoding) => {
                write!(f, "shadow cannot read the file: it {}", encoding.as_str())
            }
            Problem::Malformed(reason) => write!(f, "shadow ignores this line: {reason}"),
            Problem::Ignored(defect) => {
                write!(f, "shadow ignores {owner}'s line: it has {}", defect.as_str())
            }
            Problem::Octal { start, count } => {
                write!(f, "a leading zero means octal, so shadow reads this line as {owner}:{start}:{count}")
            }
            Problem::ExtraFields { start, count } => {
                write!(f, "the line has more than three fields, and shadow reads it as {owner}:{start}:{count}")
            }
            Problem::Empty => write!(f, "{owner}'s entry has a count of 0"),
            Problem::Past32Bits { start, count } => write!(
                f,
                "{owner}'s entry {start}:{count} does not fit in 32 bits: \
                 the highest id is 4294967294"
            ),
            Problem::Overlap { ids, other, other_line } => write!(
                f,
                "{owner}'s entry overlaps {}'s (sub{kind}:{other_line}) in {kind}{} {ids}",
                Printable::short(other),
                if ids.count() == 1 { "" } else { "s" },
            ),
            Problem::Repeated { other_line } => {
                write!(f, "{owner} already has some of these ids (sub{kind}:{other_line})")
            }
            Problem::Account { id, role, name, more } => {
                let (role, name) = (role.as_str(), Printable::short(name));
                write!(f, "{owner}'s entry overlaps {role} {name} ({kind} {id})")?;
                match more {
                    0 => Ok(()),
                    _ => write!(f, " and {more} more"),
                }
            }
            Problem::Shared { ids } => {
                let plural = if ids.count() == 1 { "" } else { "s" };
                write!(f, "{owner}'s entry lets containers share the host's {kind}{plural} {ids}")
            }
            Problem::Foreign => write!(f, "{owner}'s entry reaches into the foreign range, which owns container trees"),
            Problem::TooFew { total } => write!(f, "{owner} has {total} {kind}s in all, and a container needs {BLOCK}"),
            Problem::NoAccount => write!(f, "the owner {owner} has no account"),
            Problem::Group => write!(f, "the owner {owner} is a group, and shadow gives entries only to users"),
            Problem::Misspelled(name) => {
                write!(f, "the owner {owner} has no account, but {} has", Printable::short(name))
            }
            Problem::Service => {
                write!(f, "the owner {owner} has no account, which the service that reads this entry needs")
            }
            Problem::Unpaired => write!(f, "{owner} has no entry in sub{twin}"),
            Problem::Differs { other_line, .. } => {
                write!(f, "{owner}'s entries differ from those in sub{twin} (sub{twin}:{other_line})")
            }
        }
    }
}
