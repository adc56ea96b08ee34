//! Choosing the ids of a new range.

use isons_idmap::pool::Pool;
use isons_idmap::subid::{MANAGERS, SubidFile};
use isons_idmap::{BLOCK, Gids, IdKind, IdRange, IdSet, Uids};
use serde::Serialize;

use crate::pool::Pools;
use crate::survey::Survey;
use crate::{Error, Holder, Host, Name, NamedRange, Party, Raw, Result, Warned};

/// How many holders a refusal names.
const NAMED_HOLDERS: usize = 5;

/// What `range alloc` asks for.
#[derive(Debug)]
pub struct Request {
    pub name: Name,
    pub size: u32,
    /// The first uid and gid; by default, the lowest that fit.
    pub base: Option<u32>,
    pub raw: Raw,
}

#[derive(Debug, Serialize)]
pub struct Allocation {
    #[serde(flatten)]
    pub range: NamedRange,
    /// False if the range already existed.
    pub changed: bool,
}

impl Host {
    /// Stores a new range, or returns the one that the same request made before.
    pub fn allocate(&self, request: &Request) -> Result<Warned<Allocation>> {
        let existing = |range| repeated(range, request).map(|value| Warned { value, warnings: Vec::new() });
        if request.name.is_default() {
            return existing(self.default_range()?);
        }
        let lock = self.lock_store()?;
        let mut ranges = self.stored()?;
        if let Some(range) = ranges.iter().find(|range| range.name == request.name) {
            return existing(range.clone());
        }
        let rooms = self.rooms()?;
        let range = NamedRange {
            name: request.name.clone(),
            uid: rooms.uid.place(request)?,
            gid: rooms.gid.place(request)?,
            raw: request.raw.lines.clone(),
        };
        ranges.push(range.clone());
        lock.save(ranges)?;
        Ok(Warned { value: Allocation { range, changed: true }, warnings: rooms.warnings })
    }

    /// Uids and gids that [`Self::allocate`] could give now. Nothing is reserved.
    pub fn free_range(&self, size: u32, random: bool) -> Result<Warned<(IdRange<Uids>, IdRange<Gids>)>> {
        let rooms = self.rooms()?;
        let (uids, gids) = (rooms.uid.free(), rooms.gid.free());
        let choose = |fits: u32| if random { fastrand::u32(..fits.max(1)) } else { 0 };
        let uid = uids.nth_fit(size, choose(uids.fits(size)));
        let uid = uid.ok_or_else(|| rooms.uid.full(size))?;
        // Equal numbers let the result be passed to `--base`.
        let same = Some(uid.cast()).filter(|&same| random && gids.covers(same));
        let gid = same.or_else(|| gids.nth_fit(size, choose(gids.fits(size))));
        Ok(Warned { value: (uid, gid.ok_or_else(|| rooms.gid.full(size))?), warnings: rooms.warnings })
    }

    pub(crate) fn rooms(&self) -> Result<Rooms> {
        let files = self.subid_files()?;
        let Pools { owner, uid, gid } = self.pools(&files)?;
        let survey = Survey::with_live(self)?;
        let mut warnings = self.unreadable_lines(&files);
        if survey.live.partial {
            warnings.push("only root sees every live namespace, so some ids may wrongly show as free".to_owned());
        }
        Ok(Rooms {
            uid: self.room(uid, owner, &files.uid, &survey)?,
            gid: self.room(gid, owner, &files.gid, &survey)?,
            warnings,
            owner,
        })
    }

    fn room<K: IdKind>(
        &self,
        pool: Pool<K>,
        owner: Option<&str>,
        file: &SubidFile<K>,
        survey: &Survey,
    ) -> Result<Room<K>> {
        let passwd = self.passwd()?;
        let managers = MANAGERS.iter().map(|name| passwd.owner(name));
        let managers = managers.collect::<Result<Vec<_>>>()?;
        let reserving =
            file.entries().filter(|entry| !entry.enabled || !managers.iter().any(|manager| manager.is(entry.owner)));
        let mut holders =
            vec![Holder { party: Party::Range { name: Name::of_default(), raw: false }, ids: pool.default_range() }];
        holders.extend(reserving.filter_map(|entry| Holder::entry(self, &entry)));
        holders.extend(survey.holders());
        let source = match owner {
            Some(owner) => format!("{owner}'s entries in {}", self.subid_shown(K::KIND)),
            None => format!("the built-in range, since there is no {}", self.subid_shown(K::KIND)),
        };
        Ok(Room { pool, holders, source })
    }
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

pub(crate) struct Rooms {
    pub(crate) owner: Option<&'static str>,
    pub(crate) uid: Room<Uids>,
    pub(crate) gid: Room<Gids>,
    /// Why some ids that show as free may not be.
    pub(crate) warnings: Vec<String>,
}

/// A pool, and all that a new range must avoid.
pub(crate) struct Room<K> {
    pub(crate) pool: Pool<K>,
    pub(crate) holders: Vec<Holder<K>>,
    /// Completes "the pool is ...".
    source: String,
}

impl<K: IdKind> Room<K> {
    pub(crate) fn free(&self) -> IdSet<K> {
        self.pool.free(self.holders.iter().map(|holder| holder.ids))
    }

    fn place(&self, request: &Request) -> Result<IdRange<K>> {
        let Request { size, base, raw, .. } = request;
        self.check_raw(raw)?;
        let range = match *base {
            Some(base) => self.check_base(base, *size)?,
            None => {
                let own = raw.lines.host_ranges().map(|(_, ids)| ids).collect();
                let found = self.free().without(&own).first_fit(*size);
                found.ok_or_else(|| self.full(*size))?
            }
        };
        raw.compose(range)?;
        Ok(range)
    }

    /// Raw lines exist to share accounts, but may not reach into another container.
    fn check_raw(&self, raw: &Raw) -> Result<()> {
        let is_range = |holder: &&Holder<K>| matches!(holder.party, Party::Range { raw: false, .. });
        let ranges: Vec<_> = self.holders.iter().filter(is_range).collect();
        for (line, ids) in raw.lines.host_ranges() {
            for holder in &ranges {
                if let Some(shared) = holder.ids.intersection(ids) {
                    let (place, shared, party) = (raw.place(line), shared.labelled(), &holder.party);
                    return Err(Error::new(format_args!("{place}: {party} holds host {shared}"))
                        .help("map host ids that lie outside every named range"));
                }
            }
        }
        Ok(())
    }

    fn check_base(&self, base: u32, size: u32) -> Result<IdRange<K>> {
        const HELP: &str = "`isons range free` finds an unused range";
        let range = IdRange::new(base, size).map_err(|cause| Error::new(cause).help(HELP))?;
        let ids = range.labelled();
        if !self.pool.ids().covers(range) {
            let stretches = self.pool.ids().stretches().iter().take(NAMED_HOLDERS);
            let stretches: Vec<_> = stretches.map(ToString::to_string).collect();
            return Err(Error::new(format_args!("the pool does not hold all of {ids}"))
                .detail(format_args!("the pool is {}: {}", self.source, stretches.join(", ")))
                .help(HELP));
        }
        let holders: Vec<_> = self.holders.iter().filter(|it| it.ids.overlaps(range)).collect();
        if holders.is_empty() {
            return Ok(range);
        }
        let verb = if size == 1 { "is" } else { "are" };
        Err(naming(Error::new(format_args!("{ids} {verb} in use")), &holders).help(HELP))
    }

    fn full(&self, size: u32) -> Error {
        let (kind, free, total) = (K::KIND, self.free(), self.pool.ids().total());
        let needed = u64::from(total - free.total()) + u64::from(size);
        let error = Error::new(format_args!("the pool has no {size} free {kind}s in a row"))
            .detail(format_args!("the pool is {}: {total} {kind}s", self.source))
            .detail(match needed > total.into() {
                true => format!("it needs at least {needed} for this range and those in use"),
                false => format!("its longest free stretch has {}", free.longest()),
            });
        let within = |holder: &&Holder<K>| self.pool.ids().overlaps(holder.ids);
        let mut holders: Vec<_> = self.holders.iter().filter(within).collect();
        holders.sort_by_key(|holder| std::cmp::Reverse(holder.ids.count()));
        naming(error, &holders).help(format_args!("release a range, or enlarge the pool in sub{kind}"))
    }
}

fn naming<K: IdKind>(error: Error, holders: &[&Holder<K>]) -> Error {
    let named = holders.iter().take(NAMED_HOLDERS);
    let error = named.fold(error, |error, Holder { party, ids }| error.detail(format_args!("held by {party}: {ids}")));
    match holders.len().saturating_sub(NAMED_HOLDERS) {
        0 => error,
        more => error.detail(format_args!("and by {more} more")),
    }
}
