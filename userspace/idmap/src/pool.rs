//! The ids that named ranges are cut from.

use crate::{BLOCK, IdKind, IdRange, IdSet, Uids};

/// The owners whose entries can be the pool. The first that has any is taken.
pub const OWNERS: [&str; 3] = ["isons", "root", "lxd"];

/// The pool of a host that has no shadow set-up at all.
pub const BUILT_IN: IdRange<Uids> = IdRange::constant(1_000_000, 1_000_000_000);

/// One kind's pool. It has a stretch of at least 65,536 ids.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pool<K> {
    ids: IdSet<K>,
    default: IdRange<K>,
}

impl<K: IdKind> Pool<K> {
    /// The pool of `ids` without the foreign range. `None` if that has no room for the default range.
    pub fn new(ids: IdSet<K>) -> Option<Self> {
        let ids = ids.without(&IdRange::FOREIGN.into());
        let default = ids.first_fit(BLOCK)?;
        Some(Self { ids, default })
    }

    /// All of its ids, free or not.
    pub fn ids(&self) -> &IdSet<K> {
        &self.ids
    }

    /// The first 65,536 consecutive ids, which go by the name `default`.
    pub fn default_range(&self) -> IdRange<K> {
        self.default
    }

    /// What is left without the default range and `taken`.
    pub fn free(&self, taken: impl IntoIterator<Item = IdRange<K>>) -> IdSet<K> {
        let taken = taken.into_iter().chain([self.default]);
        self.ids.without(&taken.collect())
    }
}
