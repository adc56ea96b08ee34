//! Which ids the broker lends: systemd's, or those that the administrator has named.

use std::ops::Range;
use std::str::FromStr;

use isons_idmap::{BLOCK, FOREIGN, IdRange, RangeError, Uids};

const SYSTEMDS_SINGLES: Range<u32> = 61_184..65_520;
const SYSTEMDS_BLOCKS: Range<u32> = 524_288..1_879_048_192;

/// Ids that the administrator has set aside for the broker: the whole, aligned blocks in a `START:COUNT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedPool(Range<u32>);

/// Why a text is no [`NamedPool`].
#[derive(Debug, thiserror::Error)]
pub enum PoolError {
    /// It is no range of ids.
    #[error(transparent)]
    Range(#[from] RangeError),
    /// It starts too low.
    #[error("the ids below 65536 are for the host's own accounts")]
    Low,
    /// It overlaps the foreign range.
    #[error("it reaches into the foreign range, {}-{}", FOREIGN.start, FOREIGN.end - 1)]
    Foreign,
    /// It is too short.
    #[error("it has no block of 65536 ids that starts at a multiple of 65536")]
    NoBlock,
}

impl FromStr for NamedPool {
    type Err = PoolError;

    fn from_str(text: &str) -> Result<Self, PoolError> {
        let ids: IdRange<Uids> = text.parse()?;
        let start = ids.start().get();
        if start < BLOCK {
            return Err(PoolError::Low);
        } else if start < FOREIGN.end && ids.end() > FOREIGN.start {
            return Err(PoolError::Foreign);
        }
        let blocks = start.checked_next_multiple_of(BLOCK).map(|first| first..ids.end() - ids.end() % BLOCK);
        blocks.filter(|blocks| !blocks.is_empty()).map(Self).ok_or(PoolError::NoBlock)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Bounds {
    pub(crate) singles: Range<u32>,
    pub(crate) blocks: Range<u32>,
    pub(crate) is_named: bool,
}

impl Bounds {
    /// A named pool has as many single ids as systemd's, at its end.
    pub(crate) fn of(pool: Option<&NamedPool>) -> Self {
        let Some(NamedPool(ids)) = pool else {
            return Self { singles: SYSTEMDS_SINGLES, blocks: SYSTEMDS_BLOCKS, is_named: false };
        };
        Self { singles: ids.end - SYSTEMDS_SINGLES.len() as u32..ids.end, blocks: ids.clone(), is_named: true }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_is_the_whole_blocks_among_its_ids() {
        let blocks = |text: &str| text.parse().ok().map(|NamedPool(ids)| ids);
        assert_eq!(blocks("65536:65536"), Some(65_536..131_072));
        assert_eq!(blocks("65537:200000"), Some(131_072..262_144));
        assert_eq!(blocks("2147418112:2147549183"), Some(FOREIGN.end..4_294_901_760));
        for unfit in ["65535:200000", "65537:131070", "4294901761:9", "2147287040:65537", "2147418111:200000"] {
            assert_eq!(blocks(unfit), None, "{unfit}");
        }
    }
}
