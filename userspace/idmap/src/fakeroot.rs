//! The map that makes a user root over their subordinate ids.

use crate::subid::{Owner, SubidFile};
use crate::{BLOCK, Extent, Id, IdKind, IdMap, IdRange, IdSet, MapError};

/// Why a user has no fakeroot map.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The file has no entry of theirs.
    NoEntry,
    /// The enabled entries fall short, and the one on this line is disabled.
    Disabled {
        /// Counted from 1.
        line: u32,
    },
    /// The entries, of which the first is on `line`, hold under 65,536 usable ids.
    TooFew {
        /// Counted from 1.
        line: u32,
        /// The enabled ids, without the user's own.
        total: u32,
    },
    /// The entries are too scattered for the kernel.
    Map(MapError),
}

/// Maps 0 to `own`, then 1 upwards to the ids of `owner`'s enabled entries in ascending order,
/// each once and without `own`. The result is a map that the kernel takes.
pub fn map<K: IdKind>(file: &SubidFile<K>, owner: &Owner, own: Id<K>) -> Result<IdMap<K>, Refusal> {
    let own: IdSet<K> = IdRange::single(own).into_iter().collect();
    let granted = file.granted_to(owner).without(&own);
    let total = granted.total();
    if total < BLOCK {
        let disabled = file.entries_of(owner).find(|entry| !entry.enabled);
        return Err(match (disabled, file.entries_of(owner).next()) {
            (Some(entry), _) => Refusal::Disabled { line: entry.line },
            (None, Some(entry)) => Refusal::TooFew { line: entry.line, total },
            (None, None) => Refusal::NoEntry,
        });
    }
    let mut inside = 0;
    let stretches = own.stretches().iter().chain(granted.stretches());
    // The two sets are disjoint, so together they fit inside.
    let extents = stretches.filter_map(|stretch| {
        let extent = Extent::new(inside, stretch.start().get(), stretch.count()).ok()?;
        inside = extent.inside().end();
        Some(extent)
    });
    let map = IdMap::new(extents).map_err(Refusal::Map)?;
    map.kernel_text().map_err(Refusal::Map)?;
    Ok(map)
}
