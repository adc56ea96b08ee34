//! Whose an entry is.

use std::fmt::{self, Display};

use crate::accounts::User;
use crate::{Printable, text};

/// The owners whose entries are pools for container managers, and no person's own.
pub const MANAGERS: [&str; 4] = ["isons", "root", "lxd", "incus"];

/// Every way in which the first field of an entry can name one owner.
#[derive(Clone, Debug)]
pub struct Owner {
    /// Never empty. The first is the one to show.
    spellings: Vec<Vec<u8>>,
}

impl Owner {
    /// An owner with no account.
    pub fn named(name: impl Into<Vec<u8>>) -> Self {
        Self { spellings: vec![name.into()] }
    }

    /// An account, by name or by uid. `subgid` too names owners by uid, never by gid.
    pub fn user(user: &User) -> Self {
        Self::named(user.name.clone()).or(user.uid.to_string())
    }

    /// With one more spelling, such as another name of the same uid.
    #[must_use]
    pub fn or(mut self, spelling: impl Into<Vec<u8>>) -> Self {
        self.spellings.push(spelling.into());
        self
    }

    /// Whether an entry's first field names this owner.
    pub fn is(&self, field: &[u8]) -> bool {
        self.spellings.iter().any(|spelling| spelling == field)
    }

    /// False only if `line` is certainly not this owner's.
    pub(super) fn may_own(&self, line: &[u8]) -> bool {
        !line.first().is_some_and(u8::is_ascii_alphanumeric) || self.spellings.iter().any(|name| line.starts_with(name))
    }
}

impl Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable::short(&self.spellings[0]).fmt(f)
    }
}

/// The uid that `field` spells. shadow compares text, so `01000` is not uid 1000.
pub(super) fn uid(field: &[u8]) -> Option<u32> {
    match field {
        [b'0', _, ..] => None,
        _ => text::digits(field, 10)?.try_into().ok(),
    }
}
