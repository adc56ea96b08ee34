//! What the kernel demands of a map, and what it allows but is seldom meant.

use super::{Remark, WrittenExtent, WrittenMap};
use crate::map::MAX_MAP_BYTES;
use crate::{Extent, Gids, Id, IdKind, IdMap, IdRange, IdSet, MAX_EXTENTS, MapError, Maps, Side, Uids, overlap};

const TOO_LONG: &str = "too-long";
const MERGE: &str = "join neighbouring ids into one extent";

impl WrittenMap {
    /// Both maps, or the first reason why the extents make none. Their text may still be too long for one write.
    pub fn maps(&self) -> Result<Maps, Remark> {
        match self.faults().into_iter().find(|fault| fault.code != TOO_LONG) {
            Some(fault) => Err(fault),
            None => Ok(Maps { uid: self.map()?, gid: self.map()? }),
        }
    }

    /// Each reason for which any kernel refuses the map from any writer. An extent is named for one overlap a side.
    pub fn faults(&self) -> Vec<Remark> {
        let mut faults: Vec<_> = self.extents.iter().filter_map(WrittenExtent::bad_numbers).collect();
        self.add_faults::<Uids>(&mut faults);
        self.add_faults::<Gids>(&mut faults);
        faults
    }

    /// The further reasons for which the kernel refuses the map in a child of the namespace whose map is `parent`.
    pub fn faults_under<K: IdKind>(&self, parent: &IdMap<K>) -> Vec<Remark> {
        let known: IdSet<K> = parent.extents().iter().map(|extent| extent.inside().cast()).collect();
        let fault = |(written, extent): (&WrittenExtent, Extent<K>)| {
            if parent.extents().iter().any(|within| within.inside().cast().covers(extent.outside())) {
                return None;
            }
            Some(match IdSet::from(extent.outside()).without(&known).stretches().first() {
                Some(ids) => written
                    .remark("not-in-parent", format_args!("maps {}, which this namespace lacks", ids.labelled()))
                    .help(format_args!("use only ids from the first column of /proc/self/{}_map", K::KIND)),
                None => written
                    .remark("spans-parent", format_args!("spans two lines of /proc/self/{}_map", K::KIND))
                    .help("split it where those lines end, as `isons map compose --parent` does"),
            })
        };
        self.valid().filter_map(fault).collect()
    }

    /// A warning for each kind that gives the host's root, or its group, to the namespace.
    pub fn host_root_warnings(&self) -> Vec<Remark> {
        fn of<K: IdKind>(map: &WrittenMap, holder: &str) -> Option<Remark> {
            let (written, extent) = map.valid::<K>().find(|(_, extent)| extent.outside().contains(Id::new(0)))?;
            let (kind, inside) = (K::KIND, extent.inside().start());
            let remark =
                written.place.remark("host-root", format_args!("{kind} {inside} inside is the host's {holder}"));
            Some(remark.help(format_args!(
                "it then owns the host's system files wherever it can reach them; map another {kind}"
            )))
        }
        [of::<Uids>(self, "root"), of::<Gids>(self, "group root")].into_iter().flatten().collect()
    }

    /// A warning for each kind that has no id 0 inside, which container runtimes need.
    pub fn no_root_warnings(&self) -> Vec<Remark> {
        fn of<K: IdKind>(map: &WrittenMap) -> Option<Remark> {
            let extents = || map.extents.iter().filter(|extent| extent.kind == K::KIND);
            let what = if extents().next().is_none() { "s" } else { " 0 inside" };
            let message = format_args!("the map has no {}{what}, so a container cannot start in it", K::KIND);
            extents().all(|extent| extent.numbers[0] != 0).then(|| map.place.remark("no-root", message))
        }
        [of::<Uids>(self), of::<Gids>(self)].into_iter().flatten().collect()
    }

    /// The extents of kind `K` whose numbers are valid, as written and as checked.
    pub fn valid<K: IdKind>(&self) -> impl Iterator<Item = (&WrittenExtent, Extent<K>)> {
        self.extents.iter().filter_map(|written| Some((written, written.checked()?)))
    }

    fn map<K: IdKind>(&self) -> Result<IdMap<K>, Remark> {
        IdMap::new(self.valid().map(|(_, extent)| extent)).map_err(|error| self.place.remark("invalid", error))
    }

    fn add_faults<K: IdKind>(&self, faults: &mut Vec<Remark>) {
        faults.extend(self.overlaps::<K, _>("inside", Extent::inside));
        faults.extend(self.overlaps::<K, _>("host", Extent::outside));
        let extents = || self.extents.iter().filter(|extent| extent.kind == K::KIND);
        let of_kind =
            |code, error| self.place.remark(code, format_args!("among the {}s, {error}", K::KIND)).help(MERGE);
        if extents().count() > MAX_EXTENTS {
            faults.push(of_kind("too-many", MapError::TooManyExtents(extents().count())));
        }
        // Each number is followed by a space or a newline.
        let bytes = extents().flat_map(|extent| extent.numbers).map(|number| number.to_string().len() + 1).sum();
        if bytes > MAX_MAP_BYTES {
            faults.push(of_kind(TOO_LONG, MapError::TooLong(bytes)));
        }
    }

    fn overlaps<K: IdKind, S: Side>(&self, name: &str, side: fn(Extent<K>) -> IdRange<K, S>) -> Vec<Remark> {
        let extents = self.extents.iter().enumerate();
        let mut ranges: Vec<_> = extents.filter_map(|(at, it)| Some((side(it.checked()?), at, at))).collect();
        ranges.sort_unstable();
        let fault = |(one, other, ids): (usize, usize, IdRange<K, S>)| {
            let (earlier, later) = (&self.extents[one.min(other)], &self.extents[one.max(other)]);
            let place = earlier.place.line.map(|_| format!(" ({})", earlier.place)).unwrap_or_default();
            later
                .remark("overlap", format_args!("overlaps {earlier}{place} in {name} {}", ids.labelled()))
                .help("a map holds each id once on either side; shorten or move one of the two")
        };
        overlap::between_parties(ranges).map(fault).collect()
    }
}

impl WrittenExtent {
    /// A remark whose message starts with the extent.
    pub fn remark(&self, code: &'static str, rest: impl std::fmt::Display) -> Remark {
        self.place.remark(code, format_args!("{self} {rest}"))
    }

    fn bad_numbers(&self) -> Option<Remark> {
        let [inside, outside, count] = self.numbers;
        if count == 0 {
            return Some(self.remark("empty", "has a count of 0").help("give it a count, or delete it"));
        }
        Extent::<Uids>::from_wide(inside, outside, count).err()?;
        let remark = self.remark("past-32-bits", "does not fit in 32 bits: the highest id is 4294967294");
        Some(remark.help("lower its start or its count"))
    }
}
