//! What one namespace was given.

use std::ops::Range;

use isons_idmap::BLOCK;
use serde::{Deserialize, Serialize};

use crate::kernel::Place;
use crate::name::Name;

pub(crate) const MAX_CGROUPS: usize = 16;
pub(crate) const MAX_DELEGATIONS: usize = 16;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Lease {
    /// Tells this lease from any other. A namespace's inode is reused as soon as it is gone.
    pub(crate) serial: u32,
    pub(crate) inode: u32,
    pub(crate) name: Name,
    /// The user whose limit it counts against.
    pub(crate) account: u32,
    /// The uids and gids lent. Empty for a namespace that only registered, or has its owner's ids.
    pub(crate) ids: Range<u32>,
    pub(crate) cgroups: Vec<Cgroup>,
    pub(crate) links: u32,
    pub(crate) has_grants: bool,
    /// Stored apart, since a record has no room for them.
    #[serde(skip)]
    pub(crate) details: Details,
}

/// A cgroup's id, and the uid and gid that had it before.
pub(crate) type Cgroup = (u64, u32, u32);

/// Format v1 allows a lease without these, which then gets the defaults.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Details {
    pub(crate) place: Option<Place>,
    /// Whether the namespace is known to have its uid map.
    pub(crate) is_mapped: bool,
    /// Whether the broker mapped the caller's own ids in place of lent ones.
    pub(crate) own_ids: bool,
    /// The first id of each block that is mapped onto itself, for nested namespaces to borrow.
    pub(crate) delegated: Vec<u32>,
    /// The lease of the parent namespace, if the ids come from its blocks and not from the pools.
    pub(crate) parent: Option<u32>,
    pub(crate) has_tap: bool,
}

impl Lease {
    /// The lent ids, and then each delegated block.
    pub(crate) fn ranges(&self) -> impl Iterator<Item = Range<u32>> {
        let blocks = self.details.delegated.iter().map(|&start| start..start + BLOCK);
        Some(self.ids.clone()).filter(|ids| !ids.is_empty()).into_iter().chain(blocks)
    }

    /// The ranges that go back to the pools when it ends.
    pub(crate) fn ranges_from_the_pools(&self) -> impl Iterator<Item = Range<u32>> {
        self.ranges().filter(|_| self.details.parent.is_none())
    }

    pub(crate) fn holds(&self, id: u32) -> bool {
        self.ranges().any(|ids| ids.contains(&id))
    }

    /// Whether the broker wrote the namespace's maps.
    pub(crate) fn is_allocated(&self) -> bool {
        !self.ids.is_empty() || self.details.own_ids
    }

    /// How much of its user's limit it takes.
    pub(crate) fn weight(&self) -> usize {
        1 + self.details.delegated.len()
    }
}
