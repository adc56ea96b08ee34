//! Ids as the kernel stores them. The typed ids of `isons-idmap` need `std`.

/// The kernel's `UID_GID_MAP_MAX_EXTENTS`.
pub const MAX_EXTENTS: usize = 340;

/// Uids or gids. An enum would let the compiler drop a bounds check that the verifier needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Kind(pub(crate) u32);

impl Kind {
    pub const UID: Self = Self(0);
    pub const GID: Self = Self(1);

    /// The place of this kind in a `[T; 2]`.
    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize & 1
    }
}

/// The ids from `first` to `last`, inclusive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Ids {
    pub first: u32,
    pub last: u32,
}

impl Ids {
    /// Covers nothing.
    pub const NONE: Self = Self { first: u32::MAX, last: 0 };

    #[inline(always)]
    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    #[inline(always)]
    pub fn covers(self, other: Self) -> bool {
        self.first <= other.first && other.last <= self.last
    }

    /// The least range that covers both.
    #[inline(always)]
    pub fn hull(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }

    /// What two overlapping ranges have in common.
    #[inline(always)]
    pub fn intersection(self, other: Self) -> Self {
        Self { first: self.first.max(other.first), last: self.last.min(other.last) }
    }
}

/// The kernel's `struct uid_gid_extent`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Extent {
    pub inside: u32,
    pub outside: u32,
    pub count: u32,
}

impl Extent {
    /// The map of the initial namespace.
    pub(crate) const ALL: Self = Self { inside: 0, outside: 0, count: u32::MAX };

    #[inline(always)]
    pub(crate) fn outside_ids(self) -> Ids {
        Ids { first: self.outside, last: self.outside.saturating_add(self.count.saturating_sub(1)) }
    }

    /// Where `count` inside ids from `first` start outside, if this extent maps them all.
    #[inline(always)]
    pub(crate) fn translate(self, first: u32, count: u32) -> Option<u32> {
        let end = |first, count| u64::from(first) + u64::from(count);
        let fits = first >= self.inside && end(first, count) <= end(self.inside, self.count);
        fits.then(|| self.outside.wrapping_add(first - self.inside))
    }
}

/// A uid or gid map.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Map {
    pub len: u32,
    /// A power of two, so that a mask proves an index to the verifier.
    pub extents: [Extent; MAX_EXTENTS.next_power_of_two()],
}

impl Map {
    pub const EMPTY: Self = Self { len: 0, extents: [Extent { inside: 0, outside: 0, count: 0 }; _] };

    #[inline(always)]
    pub(crate) fn at(&mut self, index: u32) -> &mut Extent {
        &mut self.extents[index as usize % MAX_EXTENTS.next_power_of_two()]
    }
}
