//! A pool, and all that a new range must avoid in it.

use std::rc::Rc;

use isons_idmap::pool::Pool;
use isons_idmap::subid::{Entry, Owner, SubidFile};
use isons_idmap::{Gids, IdKind, IdRange, IdSet, Uids};

use crate::pool::Pools;
use crate::survey::Survey;
use crate::{Holder, Host, Name, Party, Result, SubidSource, taken};

pub(crate) struct PoolStates {
    pub(crate) owner: Option<&'static str>,
    pub(crate) uid: PoolState<Uids>,
    pub(crate) gid: PoolState<Gids>,
    /// Why some ids that show as free may not be.
    pub(crate) warnings: Vec<String>,
}

pub(crate) struct PoolState<K> {
    pub(crate) pool: Pool<K>,
    pub(crate) free: IdSet<K>,
    /// Those of these ids that are free are the last to be handed out.
    pub(crate) released: Vec<Holder<K>>,
    /// Why ids of the entries are missing from the pool.
    pub(crate) left_out: Vec<String>,
    /// Completes "the pool is ...".
    pub(crate) origin: String,
    file: SubidFile<K>,
    common: Rc<Common>,
}

/// What is the same for uids and gids.
struct Common {
    host: Host,
    survey: Survey,
    managers: Vec<Owner>,
    source: SubidSource,
}

impl Host {
    pub(crate) fn pool_states(&self) -> Result<PoolStates> {
        let files = self.subid_files()?;
        let Pools { owner, uid, gid } = self.pools(&files)?;
        let survey = Survey::with_live(self)?;
        let source = self.subid_source();
        let mut warnings = [self.unreadable_lines(&files), self.account_warnings()].concat();
        if survey.live.partial {
            warnings.push("only root sees every live namespace, so some ids may wrongly show as free".to_owned());
        }
        if let SubidSource::Directory(directory) = &source {
            warnings.push(format!("{directory} cannot be listed, so keep the pool clear of the ids that it gives out"));
        }
        let common = Rc::new(Common { host: self.clone(), survey, managers: self.managers()?, source });
        let uid = PoolState::new(uid, owner, files.uid, &common)?;
        let gid = PoolState::new(gid, owner, files.gid, &common)?;
        Ok(PoolStates { owner, uid, gid, warnings })
    }
}

impl<K: IdKind> PoolState<K> {
    fn new(pool: Pool<K>, owner: Option<&str>, file: SubidFile<K>, common: &Rc<Common>) -> Result<Self> {
        let shown = common.host.subid_shown(K::KIND);
        let origin = match owner {
            Some(owner) => format!("{owner}'s entries in {shown}"),
            None => format!("the built-in range, since there is no {shown}"),
        };
        let released = common.host.released_holders()?;
        let left_out = common.host.left_out_of_pool(owner);
        let mut state = Self { pool, free: IdSet::default(), released, left_out, origin, file, common: common.clone() };
        let taken = taken::of_kind(&common.survey, state.reserving_entries());
        state.free = state.pool.free(taken.stretches().iter().copied());
        Ok(state)
    }

    /// All that holds some of `ids`, `default` first. Each is made when it is asked for, since there may be millions.
    pub(crate) fn holders(&self, ids: &IdSet<K>) -> impl Iterator<Item = Holder<K>> {
        let party = Party::Range { name: Name::of_default(), raw: false };
        let default = Holder { party, ids: self.pool.default_range() };
        let entries = self.reserving_entries().filter(|entry| entry.range().is_some_and(|held| ids.overlaps(held)));
        let entries = entries.filter_map(|entry| Holder::entry(&self.common.host, &entry));
        let all = [default].into_iter().chain(entries).chain(self.common.survey.holders());
        all.filter(|holder| ids.overlaps(holder.ids))
    }

    /// The holders that only a question about `ids` brings to light.
    pub(crate) fn unlisted_holders(&self, ids: IdRange<K>) -> Vec<Holder<K>> {
        let mut holders = self.common.source.holders(&self.common.host, ids);
        let is_manager = |owner: &str| self.common.managers.iter().any(|manager| manager.is(owner.as_bytes()));
        holders.retain(|holder| !matches!(&holder.party, Party::Entry { owner, .. } if is_manager(owner)));
        holders
    }

    fn reserving_entries(&self) -> impl Iterator<Item = Entry<'_, K>> {
        let is_pool = |entry: &Entry<'_, K>| entry.enabled && self.common.managers.iter().any(|it| it.is(entry.owner));
        self.file.entries().filter(move |entry| !is_pool(entry))
    }
}
