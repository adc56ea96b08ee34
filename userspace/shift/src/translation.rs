//! From an id in one map to the id that means the same inside in another.

use isons_idmap::{Gids, Id, IdKind, IdMap, IdRange, Kind, Maps, Uids};

/// The ids below this are the host's own accounts.
const HOST_ACCOUNTS: u32 = 65_536;

pub(crate) struct Translation {
    uid: Vec<Step<Uids>>,
    gid: Vec<Step<Gids>>,
    /// The same steps the other way.
    uid_back: Vec<Step<Uids>>,
    gid_back: Vec<Step<Gids>>,
    source_root: Option<u32>,
    to: Maps,
}

/// What an id in the tree tells about its file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Standing {
    /// It would move, and no shift can have left it.
    Unshifted,
    /// A shift can have left it, and it would not move.
    Shifted,
    /// A shift can have left it, and it would move.
    Ambiguous,
    /// Both maps have it in the same place.
    Staying,
    /// It would not move, and no shift can have left it.
    Stray,
}

impl Standing {
    /// Whether another id would move onto it.
    pub(crate) fn is_in_target(self) -> bool {
        matches!(self, Self::Shifted | Self::Ambiguous)
    }
}

/// A run of ids that move together.
struct Step<K> {
    from: IdRange<K>,
    to: IdRange<K>,
}

impl Translation {
    pub(crate) fn new(from: &Maps, to: &Maps) -> Self {
        Self {
            uid: steps(&from.uid, &to.uid),
            gid: steps(&from.gid, &to.gid),
            uid_back: steps(&to.uid, &from.uid),
            gid_back: steps(&to.gid, &from.gid),
            source_root: from.uid.to_outside(Id::new(0)).map(Id::get),
            to: to.clone(),
        }
    }

    /// `None` for an id that is outside the source map, or has no place in the target.
    pub(crate) fn apply(&self, kind: Kind, id: u32) -> Option<u32> {
        match kind {
            Kind::Uid => apply(&self.uid, id),
            Kind::Gid => apply(&self.gid, id),
        }
    }

    pub(crate) fn moves(&self, kind: Kind, id: u32) -> bool {
        self.apply(kind, id).is_some_and(|new| new != id)
    }

    pub(crate) fn standing(&self, kind: Kind, id: u32) -> Standing {
        let before = match kind {
            Kind::Uid => apply(&self.uid_back, id),
            Kind::Gid => apply(&self.gid_back, id),
        };
        match (before, self.apply(kind, id)) {
            (_, Some(after)) if after == id => Standing::Staying,
            (None, Some(_)) => Standing::Unshifted,
            (Some(_), None) => Standing::Shifted,
            (Some(_), Some(_)) => Standing::Ambiguous,
            (None, None) => Standing::Stray,
        }
    }

    /// The uid that is root in the source map.
    pub(crate) fn source_root(&self) -> Option<u32> {
        self.source_root
    }

    pub(crate) fn target_root(&self, kind: Kind) -> Option<u32> {
        match kind {
            Kind::Uid => self.to.uid.to_outside(Id::new(0)).map(Id::get),
            Kind::Gid => self.to.gid.to_outside(Id::new(0)).map(Id::get),
        }
    }

    /// Whether `id` is the target's root, and would move all the same.
    pub(crate) fn moves_target_root(&self, kind: Kind, id: u32) -> bool {
        self.target_root(kind) == Some(id) && self.moves(kind, id)
    }

    /// Whether `id` would become one of the host's own: a low one, or one that the target maps onto itself.
    pub(crate) fn moves_to_host_account(&self, kind: Kind, id: u32) -> bool {
        let inside = |new| match kind {
            Kind::Uid => self.to.uid.to_inside(Id::new(new)).map(Id::get),
            Kind::Gid => self.to.gid.to_inside(Id::new(new)).map(Id::get),
        };
        self.apply(kind, id).is_some_and(|new| new != id && (new < HOST_ACCOUNTS || inside(new) == Some(new)))
    }

    /// Whether an id that has moved could move again.
    pub(crate) fn overlaps(&self) -> bool {
        overlaps(&self.uid) || overlaps(&self.gid)
    }
}

/// Sorted by `from`.
fn steps<K: IdKind>(from: &IdMap<K>, to: &IdMap<K>) -> Vec<Step<K>> {
    let mut steps = Vec::new();
    for source in from.extents() {
        for shared in to.extents().iter().filter_map(|target| target.inside().intersection(source.inside())) {
            let outside = |map: &IdMap<K>| IdRange::new(map.to_outside(shared.start())?.get(), shared.count()).ok();
            steps.extend(outside(from).zip(outside(to)).map(|(from, to)| Step { from, to }));
        }
    }
    steps.sort_unstable_by_key(|step| step.from);
    steps
}

fn apply<K: IdKind>(steps: &[Step<K>], id: u32) -> Option<u32> {
    let step = steps.get(steps.partition_point(|step| step.from.end() <= id))?;
    step.from.contains(Id::new(id)).then(|| step.to.start().get() + (id - step.from.start().get()))
}

fn overlaps<K: IdKind>(steps: &[Step<K>]) -> bool {
    let moving = || steps.iter().filter(|step| step.from != step.to);
    moving().any(|first| moving().any(|second| first.to.overlaps(second.from)))
}

#[cfg(test)]
mod tests {
    use isons_idmap::Extent;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn maps() -> impl Strategy<Value = Maps> {
        let extent = (0..40u32, 0..40u32, 1..12u32).prop_map(|(a, b, count)| Extent::new(a, b, count).unwrap());
        prop::collection::vec(extent, 1..4)
            .prop_filter_map("overlapping extents", |extents| IdMap::new(extents).ok())
            .prop_map(|uid| Maps { uid, ..Maps::default() })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn an_id_goes_in_through_one_map_and_out_through_the_other(from in maps(), to in maps()) {
            let translation = Translation::new(&from, &to);
            let model = |id| Some(to.uid.to_outside(from.uid.to_inside(Id::new(id))?)?.get());
            for id in (0..60).chain([u32::MAX]) {
                prop_assert_eq!(translation.apply(Kind::Uid, id), model(id));
            }
            for id in 0..60 {
                let is_result = (0..60).any(|other| other != id && model(other) == Some(id));
                let standing = translation.standing(Kind::Uid, id);
                prop_assert_eq!(standing.is_in_target(), is_result);
                prop_assert_eq!(standing == Standing::Stray, !is_result && model(id).is_none());
            }
            let moved = |id| model(id).filter(|&new| new != id);
            prop_assert_eq!(translation.overlaps(), (0..60).any(|id| moved(id).and_then(moved).is_some()));
        }
    }
}
