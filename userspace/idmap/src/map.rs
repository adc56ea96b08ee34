//! Uid and gid maps, with the rules of `map_write` in `kernel/user_namespace.c`.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::{Gids, Id, IdKind, IdRange, Inside, Printable, RangeError, Side, Uids, overlap, text};

/// The most extents that the kernel takes in one map.
pub const MAX_EXTENTS: usize = 340;

/// The longest write that the kernel takes on a machine with 4 KiB pages.
pub(crate) const MAX_MAP_BYTES: usize = 4095;

/// Why extents or text do not make a map.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MapError {
    /// Two extents have this inside id.
    #[error("inside id {0} is mapped twice")]
    InsideTwice(u32),
    /// Two extents have this outside id.
    #[error("outside id {0} is mapped twice")]
    OutsideTwice(u32),
    /// There are this many, which is more than [`MAX_EXTENTS`].
    #[error("the map has {0} extents, and the kernel takes at most {MAX_EXTENTS}")]
    TooManyExtents(usize),
    /// The text has this many bytes, which do not fit in one write.
    #[error("the map's text is {0} bytes, and the kernel takes at most {MAX_MAP_BYTES}")]
    TooLong(usize),
    /// There is no extent.
    #[error("the map is empty, and the kernel wants at least one extent")]
    Empty,
    /// The parent's map lacks this id.
    #[error("the parent namespace has no id {0}")]
    NotInParent(u32),
    /// A line cannot be used.
    #[error("line {line}: {reason}")]
    Line {
        /// Counted from 1.
        line: usize,
        /// Safe to show.
        reason: String,
    },
}

/// One line of a map. Prints as `INSIDE OUTSIDE COUNT`, and is `{"inside", "outside", "count"}`
/// in JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Numbers", into = "Numbers", bound = "K: IdKind")]
pub struct Extent<K> {
    inside: IdRange<K, Inside>,
    outside: IdRange<K>,
}

#[derive(Serialize, Deserialize)]
struct Numbers {
    inside: u32,
    outside: u32,
    count: u32,
}

impl<K: IdKind> TryFrom<Numbers> for Extent<K> {
    type Error = RangeError;

    fn try_from(numbers: Numbers) -> Result<Self, RangeError> {
        Self::new(numbers.inside, numbers.outside, numbers.count)
    }
}

impl<K: IdKind> From<Extent<K>> for Numbers {
    fn from(extent: Extent<K>) -> Self {
        Self { inside: extent.inside.start().get(), outside: extent.outside.start().get(), count: extent.count() }
    }
}

impl<K: IdKind> Extent<K> {
    /// From the three columns of a map, in the kernel's order.
    pub fn new(inside: u32, outside: u32, count: u32) -> Result<Self, RangeError> {
        Self::from_wide(inside.into(), outside.into(), count.into())
    }

    pub(crate) fn from_wide(inside: u64, outside: u64, count: u64) -> Result<Self, RangeError> {
        Ok(Self { inside: IdRange::from_wide(inside, count)?, outside: IdRange::from_wide(outside, count)? })
    }

    /// The part of the extent that maps `inside`, if any.
    pub(crate) fn narrowed(self, inside: IdRange<K, Inside>) -> Option<Self> {
        let inside = self.inside.intersection(inside)?;
        let start = translate(inside.start(), self.inside, self.outside)?;
        let outside = IdRange::constant(start.get(), inside.count());
        Some(Self { inside, outside })
    }

    /// The ids as the namespace's own processes see them.
    pub fn inside(self) -> IdRange<K, Inside> {
        self.inside
    }

    /// The ids as its parent sees them.
    pub fn outside(self) -> IdRange<K> {
        self.outside
    }

    /// How many ids it maps.
    pub fn count(self) -> u32 {
        self.inside.count()
    }
}

impl<K: IdKind> Display for Extent<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let inside = self.inside.start();
        let outside = self.outside.start();
        write!(f, "{inside} {outside} {}", self.count())
    }
}

/// At most 340 extents, sorted by inside id, with no id twice on either side. It may be empty,
/// as a new namespace's is. Prints as one line for each extent, and is an array in JSON.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<Extent<K>>", bound = "K: IdKind")]
pub struct IdMap<K>(Vec<Extent<K>>);

/// A namespace's `uid_map`.
pub type UidMap = IdMap<Uids>;
/// A namespace's `gid_map`.
pub type GidMap = IdMap<Gids>;

/// Both maps of one namespace.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Maps {
    /// The `uid_map`.
    pub uid: UidMap,
    /// The `gid_map`.
    pub gid: GidMap,
}

impl<K> Default for IdMap<K> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: IdKind> TryFrom<Vec<Extent<K>>> for IdMap<K> {
    type Error = MapError;

    fn try_from(extents: Vec<Extent<K>>) -> Result<Self, MapError> {
        Self::new(extents)
    }
}

impl<K: IdKind> IdMap<K> {
    /// Takes the extents in any order.
    pub fn new(extents: impl IntoIterator<Item = Extent<K>>) -> Result<Self, MapError> {
        let mut extents: Vec<_> = extents.into_iter().collect();
        if extents.len() > MAX_EXTENTS {
            return Err(MapError::TooManyExtents(extents.len()));
        }
        if let Some(id) = first_shared(extents.iter().map(|extent| extent.inside)) {
            return Err(MapError::InsideTwice(id));
        }
        if let Some(id) = first_shared(extents.iter().map(|extent| extent.outside)) {
            return Err(MapError::OutsideTwice(id));
        }
        extents.sort_unstable();
        Ok(Self(extents))
    }

    /// Maps inside ids from 0 upwards onto `outside`.
    pub fn from_range(outside: IdRange<K>) -> Self {
        let inside = IdRange::constant(0, outside.count());
        Self(vec![Extent { inside, outside }])
    }

    /// Reads `/proc/PID/uid_map`, or a copy that someone saved: see [`text::lines`]. Where the
    /// kernel would truncate a number to 32 bits, this refuses it.
    pub fn parse(bytes: impl AsRef<[u8]>) -> Result<Self, MapError> {
        let text =
            text::decode(bytes.as_ref()).map_err(|error| MapError::Line { line: 1, reason: error.to_string() })?;
        let extents = text::lines(&text)
            .map(|(line, content)| parse_extent(content).map_err(|reason| MapError::Line { line, reason }));
        Self::new(extents.collect::<Result<Vec<_>, _>>()?)
    }

    /// The text to write to `uid_map` or `gid_map`, if the kernel would take it.
    pub fn kernel_text(&self) -> Result<String, MapError> {
        let text = self.to_string();
        match text.len() {
            0 => Err(MapError::Empty),
            1..=MAX_MAP_BYTES => Ok(text),
            length => Err(MapError::TooLong(length)),
        }
    }

    /// The same mapping, for a child of the namespace whose map is `parent`. The kernel wants
    /// each extent to lie within one of the parent's, so extents are split where those end.
    pub fn split_for(&self, parent: &Self) -> Result<Self, MapError> {
        let mut parts = Vec::new();
        for extent in &self.0 {
            let mut done = 0;
            while done < extent.count() {
                let outside = extent.outside.start().get() + done;
                let mut ranges = parent.0.iter().map(|extent| extent.inside);
                let within =
                    ranges.find(|range| range.contains(Id::new(outside))).ok_or(MapError::NotInParent(outside))?;
                let count = within.end().min(extent.outside.end()) - outside;
                parts.push(Extent {
                    inside: IdRange::constant(extent.inside.start().get() + done, count),
                    outside: IdRange::constant(outside, count),
                });
                done += count;
            }
        }
        Self::new(parts)
    }

    /// The extents, by inside id.
    pub fn extents(&self) -> &[Extent<K>] {
        &self.0
    }

    /// Whether it maps nothing.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What an inside id is outside, if it is mapped.
    pub fn to_outside(&self, id: Id<K, Inside>) -> Option<Id<K>> {
        let mut extents = self.0.iter();
        extents.find_map(|extent| translate(id, extent.inside, extent.outside))
    }

    /// What an outside id is inside, if it is mapped.
    pub fn to_inside(&self, id: Id<K>) -> Option<Id<K, Inside>> {
        let mut extents = self.0.iter();
        extents.find_map(|extent| translate(id, extent.outside, extent.inside))
    }
}

impl<K: IdKind> Display for IdMap<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|extent| writeln!(f, "{extent}"))
    }
}

fn translate<K: IdKind, From: Side, To: Side>(
    id: Id<K, From>,
    from: IdRange<K, From>,
    to: IdRange<K, To>,
) -> Option<Id<K, To>> {
    from.contains(id).then(|| Id::new(to.start().get() + (id.get() - from.start().get())))
}

/// The lowest id that two of `ranges` hold.
fn first_shared<K: IdKind, S: Side>(ranges: impl Iterator<Item = IdRange<K, S>>) -> Option<u32> {
    let mut ranges: Vec<_> = ranges.collect();
    ranges.sort_unstable();
    let (.., shared) = overlap::between_parties(ranges.into_iter().zip(0..).map(|(ids, n)| (ids, n, ()))).next()?;
    Some(shared.start().get())
}

/// The columns of a map's line.
pub(crate) fn three_numbers(line: &str) -> Option<[u64; 3]> {
    line.split_whitespace().take(4).map(text::decimal).collect::<Option<Vec<_>>>()?.try_into().ok()
}

fn parse_extent<K: IdKind>(line: &str) -> Result<Extent<K>, String> {
    match three_numbers(line) {
        Some([inside, outside, count]) => Extent::from_wide(inside, outside, count).map_err(|error| error.to_string()),
        None => Err(format!("`{}` is not `INSIDE OUTSIDE COUNT` in decimal", Printable::short(line))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_padded_form_reads_back() {
        let map = UidMap::parse("         1     100000      65536\n         0       1000  1\n");
        let map = map.unwrap();
        assert_eq!(map.to_string(), "0 1000 1\n1 100000 65536\n");
        assert_eq!(map.to_inside(Id::new(165_535)), Some(Id::new(65_536)));
        assert_eq!(map.to_inside(Id::new(165_536)), None);
    }

    #[test]
    fn an_id_is_mapped_once_on_each_side() {
        assert_eq!(UidMap::parse("0 9 5\n4 0 1"), Err(MapError::InsideTwice(4)));
        assert_eq!(UidMap::parse("0 9 5\n5 13 1"), Err(MapError::OutsideTwice(13)));
    }

    #[test]
    fn a_number_past_32_bits_is_refused_not_truncated() {
        let error = UidMap::parse("0 0 1\n1 4294967297 1").unwrap_err();
        assert!(matches!(error, MapError::Line { line: 2, .. }), "{error}");
    }

    #[test]
    fn the_kernels_limits_are_kept() {
        let singles = |count: u32, from: u32| UidMap::new((0..count).map(|n| Extent::new(n, from + n, 1).unwrap()));
        assert!(singles(340, 0).unwrap().kernel_text().is_ok());
        assert_eq!(singles(341, 0), Err(MapError::TooManyExtents(341)));
        let long = singles(340, 100_000).unwrap().kernel_text();
        assert_eq!(long, Err(MapError::TooLong(4310)));
        assert_eq!(UidMap::default().kernel_text(), Err(MapError::Empty));
    }
}
