//! Choosing the ids of a new range.

use std::cmp::Reverse;

use isons_idmap::{BLOCK, Gids, IdKind, IdRange, IdSet, Uids};
use serde::Serialize;

use crate::map_arg::KEYWORDS;
use crate::pool_state::{PoolState, PoolStates};
use crate::subid_source::avoiding;
use crate::{Error, Holder, Host, Name, NamedRange, Party, Raw, Result, Warned};

/// How many holders a refusal names.
const NAMED_HOLDERS: usize = 5;

/// What `range alloc` asks for.
#[derive(Debug)]
pub struct Request {
    /// The name to store it under.
    pub name: Name,
    /// How many uids, and how many gids.
    pub size: u32,
    /// The first uid and gid; by default, the lowest that fit.
    pub base: Option<u32>,
    /// Lines to store with it.
    pub raw: Raw,
}

/// The answer to a [`Request`].
#[derive(Debug, Serialize)]
pub struct Allocation {
    /// The range as it is stored.
    #[serde(flatten)]
    pub range: NamedRange,
    /// False if the range already existed.
    pub changed: bool,
}

impl Host {
    /// Stores a new range, or returns the one that the same request made before.
    pub fn allocate(&self, request: &Request) -> Result<Warned<Allocation>> {
        let existing = |range: NamedRange| {
            let warnings = [self.require_usable(&range)?, range.host_root_warnings()].concat();
            Ok(Warned { value: repeated(range, request)?, warnings })
        };
        if request.name.is_default() {
            return existing(self.default_range()?);
        }
        let lock = self.lock_store()?;
        if let Some(found) = self.find_range(&request.name)? {
            return existing(found);
        }
        let mut ranges = self.stored()?;
        let states = self.pool_states()?;
        let range = NamedRange {
            name: request.name.clone(),
            uid: states.uid.place(request)?,
            gid: states.gid.place(request)?,
            raw: request.raw.lines.clone(),
        };
        ranges.push(range.clone());
        lock.save(ranges)?;
        let mut warnings = [states.warnings_for(range.uid, range.gid), range.host_root_warnings()].concat();
        if KEYWORDS.iter().any(|(word, _)| *word == range.name.to_string()) {
            warnings.push(format!("as a MAP, `{}` has a meaning of its own, and does not name this range", range.name));
        }
        Ok(Warned { value: Allocation { range, changed: true }, warnings })
    }

    /// Uids and gids that [`Self::allocate`] could give now. Nothing is reserved.
    pub fn free_range(&self, size: u32, random: bool) -> Result<Warned<(IdRange<Uids>, IdRange<Gids>)>> {
        let states = self.pool_states()?;
        let uid = states.uid.choose(states.uid.free.clone(), size, random)?;
        // Equal numbers let the result be passed to `--base`.
        let is_free = |&same: &IdRange<Gids>| {
            states.gid.never_used().covers(same) && states.gid.unlisted_holders(same).is_empty()
        };
        let gid = match Some(uid.cast()).filter(|same| random && is_free(same)) {
            Some(same) => same,
            None => states.gid.choose(states.gid.free.clone(), size, random)?,
        };
        Ok(Warned { value: (uid, gid), warnings: states.warnings_for(uid, gid) })
    }
}

impl PoolStates {
    /// What whoever is given these ids should know.
    fn warnings_for(&self, uid: IdRange<Uids>, gid: IdRange<Gids>) -> Vec<String> {
        let reused = reuse_warning(&self.uid.released, uid).into_iter().chain(reuse_warning(&self.gid.released, gid));
        self.warnings.iter().cloned().chain(reused).collect()
    }
}

/// Names the last of the `released` ranges that had some of `ids`.
pub(crate) fn reuse_warning<K: IdKind>(released: &[Holder<K>], ids: IdRange<K>) -> Option<String> {
    released.iter().rev().find_map(|holder| {
        let Party::Released { name } = &holder.party else { return None };
        Some(format!(
            "{} were those of range {name}, and files that still carry them get a new owner\n  \
             help: delete those files first, or re-own them with `isons shift`",
            holder.ids.intersection(ids)?.labelled()
        ))
    })
}

fn repeated(range: NamedRange, request: &Request) -> Result<Allocation> {
    let starts = [range.uid.start().get(), range.gid.start().get()];
    let difference = if range.uid.count() != request.size {
        "another size"
    } else if request.base.is_some_and(|base| starts != [base; 2]) {
        "another base"
    } else if range.raw != request.raw.lines {
        "other raw lines"
    } else {
        return Ok(Allocation { range, changed: false });
    };
    let NamedRange { name, uid, gid, .. } = range;
    let error = Error::new(format_args!("range {name} already exists with {difference}")).detail(format_args!(
        "it has {} ids: {} and {}",
        uid.count(),
        uid.labelled(),
        gid.labelled()
    ));
    Err(match name.is_default() {
        true => error.help(format_args!("`default` is the pool's first {BLOCK} ids; choose another name")),
        false => error.help(format_args!("choose another name, or first `isons range release {name}`")),
    })
}

impl<K: IdKind> PoolState<K> {
    fn place(&self, request: &Request) -> Result<IdRange<K>> {
        let Request { size, base, raw, .. } = request;
        let raw_ids = raw.lines.host_ranges().map(|(_, ids)| ids).collect();
        self.check_raw(raw, &raw_ids)?;
        let range = match *base {
            Some(base) => self.check_base(base, *size)?,
            None => self.choose(self.free.without(&raw_ids), *size, false)?,
        };
        raw.compose(range)?;
        Ok(range)
    }

    fn released_ids(&self) -> IdSet<K> {
        self.released.iter().map(|holder| holder.ids).collect()
    }

    fn never_used(&self) -> IdSet<K> {
        self.free.without(&self.released_ids())
    }

    /// The lowest `size` of the `free` ids, or any. Released ids are taken only if no others fit.
    fn choose(&self, free: IdSet<K>, size: u32, random: bool) -> Result<IdRange<K>> {
        let pick =
            |free: &IdSet<K>| free.nth_fit(size, if random { fastrand::u32(..free.fits(size).max(1)) } else { 0 });
        let unlisted = |ids| self.unlisted_holders(ids).iter().map(|holder| holder.ids).collect();
        let never_used = avoiding(free.without(&self.released_ids()), unlisted, pick);
        never_used.or_else(|| avoiding(free, unlisted, pick)).ok_or_else(|| self.full(size))
    }

    /// Raw lines exist to share accounts, but may not reach into another container.
    fn check_raw(&self, raw: &Raw, raw_ids: &IdSet<K>) -> Result<()> {
        if raw.lines.is_empty() {
            return Ok(());
        }
        let ranges = self.holders(raw_ids).filter(|holder| matches!(holder.party, Party::Range { raw: false, .. }));
        for Holder { party, ids: held } in ranges.chain([Holder::FOREIGN]) {
            if let Some((line, shared)) =
                raw.lines.host_ranges().find_map(|(line, ids)| Some((line, held.intersection(ids)?)))
            {
                return Err(Error::new(format_args!("{}: {party} holds host {}", raw.place(line), shared.labelled()))
                    .help("map host ids that lie outside every named range"));
            }
        }
        Ok(())
    }

    fn check_base(&self, base: u32, size: u32) -> Result<IdRange<K>> {
        const HELP: &str = "`isons range free` finds an unused range";
        let range = IdRange::new(base, size).map_err(|cause| Error::new(&cause).help(HELP).caused_by(cause))?;
        let ids = range.labelled();
        if !self.pool.ids().covers(range) {
            let stretches = self.pool.ids().stretches().iter().take(NAMED_HOLDERS);
            let stretches: Vec<_> = stretches.map(ToString::to_string).collect();
            let foreign = Some(IdRange::FOREIGN).filter(|foreign| foreign.overlaps(range));
            let foreign = foreign.map(|ids| format!("the foreign range, {ids}, is never handed out"));
            let error = Error::new(format_args!("the pool does not hold all of {ids}")).detail(format_args!(
                "the pool is {}: {}",
                self.origin,
                stretches.join(", ")
            ));
            return Err(foreign.iter().chain(&self.left_out).fold(error, Error::detail).help(HELP));
        }
        let unlisted = self.unlisted_holders(range);
        if self.free.covers(range) && unlisted.is_empty() {
            return Ok(range);
        }
        let verb = if size == 1 { "is" } else { "are" };
        let wanted = range.into();
        let error = Error::new(format_args!("{ids} {verb} in use"));
        Err(naming(error, self.holders(&wanted).chain(unlisted), |_| ()).help(HELP))
    }

    fn full(&self, size: u32) -> Error {
        let kind = K::KIND;
        let total = self.pool.ids().total();
        let needed = u64::from(total - self.free.total()) + u64::from(size);
        let error = Error::new(format_args!("the pool has no {size} free {kind}s in a row"))
            .detail(format_args!("the pool is {}: {total} {kind}s", self.origin))
            .detail(match needed > total.into() {
                true => format!("it needs at least {needed} for this range and those in use"),
                false => format!("its longest free stretch has {}", self.free.longest()),
            });
        let error = self.left_out.iter().fold(error, Error::detail);
        naming(error, self.holders(self.pool.ids()), |holder| Reverse(holder.ids.count()))
            .help(format_args!("release a range, or enlarge the pool in sub{kind}"))
    }
}

/// Adds the first few holders in the order of `rank`, and the number of the others.
fn naming<K: IdKind, Rank: Ord>(
    error: Error,
    holders: impl Iterator<Item = Holder<K>>,
    rank: impl Fn(&Holder<K>) -> Rank,
) -> Error {
    let mut named = Vec::new();
    let mut more = 0;
    for holder in holders {
        named.insert(named.partition_point(|other| rank(other) <= rank(&holder)), holder);
        more += named.drain(named.len().min(NAMED_HOLDERS)..).count();
    }
    let error =
        named.iter().fold(error, |error, Holder { party, ids }| error.detail(format_args!("held by {party}: {ids}")));
    match more {
        0 => error,
        more => error.detail(format_args!("and by {more} more")),
    }
}
