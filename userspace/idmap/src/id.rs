//! Single ids, and the markers that keep their four sorts apart.

use std::fmt::{self, Debug, Display};
use std::hash::Hash;
use std::marker::PhantomData;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Uid or gid, where the choice is made at run time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// A user id.
    Uid,
    /// A group id.
    Gid,
}

impl Kind {
    /// `uid` or `gid`, which is also the stem of `uid_map`, `subuid` and `newuidmap`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Uid => "uid",
            Self::Gid => "gid",
        }
    }
}

impl Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Kind {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        [Self::Uid, Self::Gid]
            .into_iter()
            .find(|kind| text.eq_ignore_ascii_case(kind.as_str()))
            .ok_or("expected `uid` or `gid`")
    }
}

/// [`Uids`] or [`Gids`], where the choice is made at compile time.
pub trait IdKind: Copy + Debug + Ord + Hash + Send + Sync + 'static {
    /// The same choice as a value.
    const KIND: Kind;
}

/// [`Inside`] or [`Outside`].
pub trait Side: Copy + Debug + Ord + Hash + Send + Sync + 'static {}

/// Marks user ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Uids {}

/// Marks group ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Gids {}

/// Marks ids as a namespace's own processes see them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Inside {}

/// Marks ids as a namespace's parent sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Outside {}

impl IdKind for Uids {
    const KIND: Kind = Kind::Uid;
}

impl IdKind for Gids {
    const KIND: Kind = Kind::Gid;
}

impl Side for Inside {}
impl Side for Outside {}

/// One id. 4294967295 is representable, but no range or map ever contains it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent, bound = "")]
pub struct Id<K, S = Outside>(u32, #[serde(skip)] PhantomData<(K, S)>);

impl<K, S> Id<K, S> {
    /// The id with this number.
    pub const fn new(value: u32) -> Self {
        Self(value, PhantomData)
    }

    /// The id's number.
    pub const fn get(self) -> u32 {
        self.0
    }
}

impl<K, S> Display for Id<K, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(&self.0, f)
    }
}

impl<K, S> Debug for Id<K, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(&self.0, f)
    }
}
