//! The name of a lease, which becomes part of user names.

use std::fmt::{self, Display};

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

/// With this, `ns-NAME-65535` fits the 31 bytes of a user name.
pub(crate) const MAX_LENGTH: usize = 22;
/// A longer name than [`MAX_LENGTH`] is shortened. systemd-nspawn puts a whole host name in its own.
pub(crate) const MAX_WISH_LENGTH: usize = 255;

#[derive(Clone, Debug, Deserialize, Hash, PartialEq, Eq, Serialize)]
pub(crate) struct Name(String);

impl Name {
    pub(crate) fn new(text: &str) -> Option<Self> {
        ((1..=MAX_LENGTH).contains(&text.len()) && text.chars().all(fits)).then(|| Self(text.into()))
    }

    pub(crate) fn may_be_wished(text: &str) -> bool {
        text.len() <= MAX_WISH_LENGTH && text.chars().all(|character| fits(character) || character == '.')
    }

    /// `text` itself if it fits, or else a name that follows from it.
    pub(crate) fn shorten(text: &str) -> Self {
        Self::new(text).unwrap_or_else(|| {
            let hash = digest(&SHA256, text.as_bytes());
            Self::mangle(text, u32::from_be_bytes(std::array::from_fn(|byte| hash.as_ref()[byte])))
        })
    }

    /// As much of `text` as fits, and a suffix that sets it apart. A leading uid always fits.
    pub(crate) fn mangle(text: &str, suffix: u32) -> Self {
        let stem: String = text.chars().filter(|&c| fits(c)).take(MAX_LENGTH - 8).collect();
        Self(format!("{stem}{suffix:08x}"))
    }

    /// The user and group name of the id at `offset` in the range.
    pub(crate) fn account(&self, offset: u32) -> String {
        format!("ns-{self}-{offset}")
    }

    /// The reverse of [`Self::account`].
    pub(crate) fn of_account(account: &str) -> Option<(Self, u32)> {
        let (name, offset) = account.strip_prefix("ns-")?.rsplit_once('-')?;
        let (name, offset) = (Self::new(name)?, offset.parse().ok()?);
        (name.account(offset) == account).then_some((name, offset))
    }
}

fn fits(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '_' | '-')
}

impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_mangles_to_a_valid_name() {
        for text in ["", "a:b\n/../", "ünï", &"x".repeat(100)] {
            assert_eq!(Name::new(text), None);
            let mangled = Name::mangle(text, u32::MAX);
            assert_eq!(Name::new(&mangled.0).as_ref(), Some(&mangled));
            assert!(mangled.account(65_535).len() <= 31);
        }
    }

    #[test]
    fn an_id_has_one_account_name() {
        let name = Name::new("web-1").unwrap();
        assert_eq!(Name::of_account("ns-web-1-7"), Some((name, 7)));
        for other in ["ns-web-1-07", "ns-web-1-+7", "ns-web-1-", "ns--7", "web-1-7"] {
            assert_eq!(Name::of_account(other), None, "{other}");
        }
    }
}
