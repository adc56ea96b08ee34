//! Sets of ids, and finding room in them.

use crate::{IdKind, IdRange, Outside, Side};

/// A set of ids, kept as ascending stretches that neither overlap nor touch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IdSet<K, S = Outside>(Vec<IdRange<K, S>>);

impl<K, S> Default for IdSet<K, S> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: IdKind, S: Side> FromIterator<IdRange<K, S>> for IdSet<K, S> {
    fn from_iter<I: IntoIterator<Item = IdRange<K, S>>>(ranges: I) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().collect();
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let joins = next.start().get() <= kept.end();
            if joins {
                let start = kept.start().get();
                *kept = IdRange::constant(start, kept.end().max(next.end()) - start);
            }
            joins
        });
        Self(ranges)
    }
}

impl<K: IdKind, S: Side> From<IdRange<K, S>> for IdSet<K, S> {
    fn from(range: IdRange<K, S>) -> Self {
        Self(vec![range])
    }
}

impl<K: IdKind, S: Side> IdSet<K, S> {
    /// The ids in ascending ranges. Those that overlapped or touched when the set was collected are joined.
    pub fn stretches(&self) -> &[IdRange<K, S>] {
        &self.0
    }

    /// How many ids the set holds.
    pub fn total(&self) -> u32 {
        self.0.iter().map(|stretch| stretch.count()).sum()
    }

    /// The length of the longest stretch.
    pub fn longest(&self) -> u32 {
        let counts = self.0.iter().map(|stretch| stretch.count());
        counts.max().unwrap_or(0)
    }

    /// Whether the set has any id of `range`.
    pub fn overlaps(&self, range: IdRange<K, S>) -> bool {
        self.touched_by(range).next().is_some()
    }

    /// Whether the set has every id of `range`.
    pub fn covers(&self, range: IdRange<K, S>) -> bool {
        self.touched_by(range).any(|stretch| stretch.covers(range))
    }

    /// The ids of this set that are not in `other`.
    pub fn without(&self, other: &Self) -> Self {
        let mut rest = Vec::new();
        for &stretch in &self.0 {
            let mut start = stretch.start().get();
            for hole in other.touched_by(stretch) {
                rest.extend(IdRange::between(start, hole.start().get()));
                start = hole.end();
            }
            rest.extend(IdRange::between(start, stretch.end()));
        }
        Self(rest)
    }

    /// The lowest `size` consecutive ids.
    pub fn first_fit(&self, size: u32) -> Option<IdRange<K, S>> {
        self.nth_fit(size, 0)
    }

    /// How many ranges of `size` ids the set has room for.
    pub fn fits(&self, size: u32) -> u32 {
        let each = self.0.iter().map(|run| run.count().checked_div(size));
        each.flatten().sum()
    }

    /// One of the [`Self::fits`] ranges, counted from 0.
    pub fn nth_fit(&self, size: u32, mut n: u32) -> Option<IdRange<K, S>> {
        for stretch in &self.0 {
            match n.checked_sub(stretch.count().checked_div(size)?) {
                Some(rest) => n = rest,
                None => return IdRange::new(stretch.start().get() + n * size, size).ok(),
            }
        }
        None
    }

    /// The highest `size` consecutive ids that start at a multiple of `size`.
    pub fn last_aligned_fit(&self, size: u32) -> Option<IdRange<K, S>> {
        self.0.iter().rev().find_map(|stretch| {
            let start = stretch.end().checked_div(size)?.checked_sub(1)? * size;
            let block = IdRange::new(start, size).ok()?;
            stretch.covers(block).then_some(block)
        })
    }

    fn touched_by(&self, range: IdRange<K, S>) -> impl Iterator<Item = IdRange<K, S>> {
        let below = self.0.partition_point(|run| run.last() < range.start());
        let rest = self.0[below..].iter().copied();
        rest.take_while(move |stretch| stretch.overlaps(range))
    }
}
