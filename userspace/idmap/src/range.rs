//! Runs of consecutive ids.

use std::fmt::{self, Debug, Display};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Id, IdKind, Outside, Printable, Side, text};

/// The ids that a POSIX system expects: from root (0) to past nobody (65534).
pub const BLOCK: u32 = 65_536;

/// The block that systemd sets aside to own container trees on disk. No process runs as these ids.
pub const FOREIGN: std::ops::Range<u32> = 2_147_352_576..2_147_352_576 + BLOCK;

/// Why numbers do not make a range.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RangeError {
    /// The count is 0.
    #[error("a range needs at least one id")]
    Empty,
    /// The range reaches past the highest id.
    #[error("{start}:{count} does not fit in 32 bits: the highest id is 4294967294")]
    TooHigh {
        /// The first id.
        start: u64,
        /// The number of ids.
        count: u64,
    },
    /// The ends are in the wrong order.
    #[error("the range {first}-{last} ends before it starts")]
    Reversed {
        /// The first id.
        first: u64,
        /// The last id, which is lower.
        last: u64,
    },
    /// This text is not `START:COUNT`.
    #[error("`{}` is not START:COUNT in decimal, such as 100000:65536", Printable::short(.0))]
    Syntax(String),
}

/// At least one id, and none above 4294967294. Prints as `FIRST-LAST`, parses from
/// `START:COUNT`, and is `{"start", "count"}` in JSON. Ranges order by their start.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Unchecked", bound = "K: IdKind, S: Side")]
pub struct IdRange<K, S = Outside> {
    start: Id<K, S>,
    count: u32,
}

#[derive(Deserialize)]
struct Unchecked {
    start: u32,
    count: u32,
}

impl<K: IdKind, S: Side> TryFrom<Unchecked> for IdRange<K, S> {
    type Error = RangeError;

    fn try_from(range: Unchecked) -> Result<Self, RangeError> {
        Self::new(range.start, range.count)
    }
}

impl<K: IdKind, S: Side> IdRange<K, S> {
    /// Every id there is.
    pub const ALL: Self = Self::constant(0, u32::MAX);

    /// The block of [`FOREIGN`], which is never handed out.
    pub const FOREIGN: Self = Self::constant(FOREIGN.start, BLOCK);

    /// The `count` ids from `start` upwards.
    pub const fn new(start: u32, count: u32) -> Result<Self, RangeError> {
        Self::from_wide(start as u64, count as u64)
    }

    /// For `const` items, where bad numbers fail the build.
    ///
    /// # Panics
    ///
    /// If [`Self::new`] would refuse the numbers.
    pub const fn constant(start: u32, count: u32) -> Self {
        assert!(count > 0 && start.checked_add(count).is_some());
        Self { start: Id::new(start), count }
    }

    /// From numbers that may not fit in 32 bits.
    pub const fn from_wide(start: u64, count: u64) -> Result<Self, RangeError> {
        if count == 0 {
            Err(RangeError::Empty)
        } else if start.saturating_add(count) > u32::MAX as u64 {
            Err(RangeError::TooHigh { start, count })
        } else {
            Ok(Self::constant(start as u32, count as u32))
        }
    }

    /// From its first and last id.
    pub fn inclusive(first: u64, last: u64) -> Result<Self, RangeError> {
        match last.checked_sub(first) {
            Some(span) => Self::from_wide(first, span.saturating_add(1)),
            None => Err(RangeError::Reversed { first, last }),
        }
    }

    /// The ids from `start` up to but without `end`, if there are any.
    pub fn between(start: u32, end: u32) -> Option<Self> {
        (start < end).then(|| Self::constant(start, end - start))
    }

    /// Only `id`; `None` for 4294967295.
    pub fn single(id: Id<K, S>) -> Option<Self> {
        Self::new(id.get(), 1).ok()
    }

    /// The lowest id.
    pub const fn start(self) -> Id<K, S> {
        self.start
    }

    /// How many ids it has.
    pub const fn count(self) -> u32 {
        self.count
    }

    /// The highest id.
    pub const fn last(self) -> Id<K, S> {
        Id::new(self.end() - 1)
    }

    /// The first number above the range.
    pub const fn end(self) -> u32 {
        self.start.get() + self.count
    }

    /// Whether it has `id`.
    pub fn contains(self, id: Id<K, S>) -> bool {
        self.start <= id && id <= self.last()
    }

    /// Whether it has every id of `other`.
    pub fn covers(self, other: Self) -> bool {
        self.start <= other.start && other.end() <= self.end()
    }

    /// Whether it has any id of `other`.
    pub fn overlaps(self, other: Self) -> bool {
        self.intersection(other).is_some()
    }

    /// The ids that both have, if any.
    pub fn intersection(self, other: Self) -> Option<Self> {
        Self::between(self.start.max(other.start).get(), self.end().min(other.end()))
    }

    /// The same numbers as another sort of id, such as a uid block reused for gids.
    pub const fn cast<K2: IdKind, S2: Side>(self) -> IdRange<K2, S2> {
        IdRange::constant(self.start.get(), self.count)
    }

    /// For messages: `uid 1000` or `gids 100000-165535`.
    pub fn labelled(self) -> impl Display {
        let plural = if self.count == 1 { "" } else { "s" };
        fmt::from_fn(move |f| write!(f, "{}{plural} {self}", K::KIND))
    }
}

impl<K: IdKind, S: Side> Display for IdRange<K, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.count {
            1 => Display::fmt(&self.start, f),
            _ => f.pad(&format!("{}-{}", self.start, self.last())),
        }
    }
}

impl<K, S> Debug for IdRange<K, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.start, self.count)
    }
}

impl<K: IdKind, S: Side> FromStr for IdRange<K, S> {
    type Err = RangeError;

    fn from_str(text: &str) -> Result<Self, RangeError> {
        let (start, count) = text
            .split_once(':')
            .and_then(|(start, count)| text::decimal(start.trim()).zip(text::decimal(count.trim())))
            .ok_or_else(|| RangeError::Syntax(text.to_owned()))?;
        Self::from_wide(start, count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Uids;

    type Range = IdRange<Uids>;

    #[test]
    fn no_range_holds_the_invalid_id() {
        assert_eq!(Range::ALL.last().get(), 4_294_967_294);
        assert!(Range::new(1, u32::MAX).is_err());
        assert!(Range::from_wide(u64::MAX, 2).is_err());
        assert!(Range::inclusive(0, u64::MAX).is_err());
        assert_eq!(Range::single(Id::new(u32::MAX)), None);
    }

    #[test]
    fn neighbours_do_not_overlap() {
        let low = Range::constant(10, 10);
        assert!(!low.overlaps(Range::constant(20, 1)));
        assert_eq!(low.intersection(Range::constant(19, 5)), Some(Range::constant(19, 1)));
    }

    #[test]
    fn only_start_and_count_parse() {
        assert_eq!(" 5 : 6".parse(), Ok(Range::constant(5, 6)));
        for bad in ["", "5", "5:0", "-5:6", "5:6:7", "0x5:6", "4294967296:1"] {
            assert!(bad.parse::<Range>().is_err(), "{bad}");
        }
    }
}
