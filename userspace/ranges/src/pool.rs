//! Finding the host's pool.

use isons_idmap::accounts::Accounts;
use isons_idmap::pool::{BUILT_IN, OWNERS, Pool};
use isons_idmap::subid::{Owner, SubidFile};
use isons_idmap::{BLOCK, Gids, IdKind, IdRange, IdSet, Kind, Uids};

use crate::subid::file_name;
use crate::{Error, Holder, Host, Result, SubidFiles};

/// Where a pool is proposed: above the ids that `useradd` gives to people and, at first, to their entries.
const PROPOSABLE: IdRange<Uids> = IdRange::constant(1_000_000, u32::MAX - 1_000_000);
const PROPOSED_SIZE: u32 = 1_000_000_000;

const NO_ROOM: &str = "other entries leave no room for a pool; `isons subid check` names those that can go";

/// The pool of each kind.
pub(crate) struct Pools {
    /// Whose entries they are; `None` on a host without shadow's files and programs.
    pub(crate) owner: Option<&'static str>,
    pub(crate) uid: Pool<Uids>,
    pub(crate) gid: Pool<Gids>,
}

impl Host {
    /// Whether subuid, subgid, newuidmap and newgidmap are all there. Only some is an error.
    pub(crate) fn has_shadow(&self) -> Result<bool> {
        let kinds = [Kind::Uid, Kind::Gid];
        let files = kinds.into_iter().filter(|&kind| !self.exists(file_name(kind)));
        let files: Vec<_> = files.map(|kind| self.subid_shown(kind).to_string()).collect();
        let mut programs = kinds.map(|kind| format!("new{kind}map")).to_vec();
        programs.retain(|program| self.find_program(program).is_none());
        let missing = [files.as_slice(), &programs].concat();
        if missing.is_empty() || missing.len() == 4 {
            return Ok(missing.is_empty());
        }
        let mut error = Error::new(format_args!("shadow's set-up is incomplete: missing {}", missing.join(", ")));
        if !programs.is_empty() {
            error = error.help("install the package `uidmap` (Debian) or `shadow-utils` (Fedora)");
        }
        if !files.is_empty() {
            error = error.help(format_args!("`touch {}`", files.join(" ")));
        }
        Err(error)
    }

    pub(crate) fn pools(&self, files: &SubidFiles) -> Result<Pools> {
        if !self.has_shadow()? {
            return Ok(Pools { owner: None, uid: self.built_in_pool()?, gid: self.built_in_pool()? });
        }
        let passwd = self.passwd()?;
        for name in OWNERS {
            let owner = passwd.owner(name)?;
            if files.uid.entries_of(&owner).any(|entry| entry.enabled)
                || files.gid.entries_of(&owner).any(|entry| entry.enabled)
            {
                return Ok(Pools {
                    owner: Some(name),
                    uid: self.pool(&files.uid, files, name, &owner)?,
                    gid: self.pool(&files.gid, files, name, &owner)?,
                });
            }
        }
        let error = Error::new(format_args!(
            "there is no pool: {} and {} have no enabled entry for isons, root or lxd",
            self.subid_shown(Kind::Uid),
            self.subid_shown(Kind::Gid)
        ));
        let error = self.unreadable_lines(files).iter().fold(error, Error::detail);
        Err(match self.propose_pool(files, &passwd.owner("root")?) {
            Some(ids) => error.help(format_args!("`usermod --add-subuids {ids} --add-subgids {ids} root` makes one")),
            None => error.help(NO_ROOM),
        })
    }

    /// What a directory service keeps from the pool of `owner`. Installers write the other owners' entries with no
    /// look at the directory, while only an administrator writes one for isons.
    fn kept_from_pool<K: IdKind>(&self, owner: Option<&str>) -> impl Iterator<Item = Holder<K>> {
        self.directory_holders().filter(move |_| owner != Some(OWNERS[0]))
    }

    /// The same, as lines for a refusal.
    pub(crate) fn left_out_of_pool(&self, owner: Option<&str>) -> Vec<String> {
        let line = |Holder::<Uids> { party, ids }| {
            format!("it leaves out {ids}, {party}; an entry of `isons` would be the pool as it is written")
        };
        self.kept_from_pool(owner).map(line).collect()
    }

    fn built_in_pool<K: IdKind>(&self) -> Result<Pool<K>> {
        Pool::new(IdSet::from(BUILT_IN.cast()).without(&self.directory_ids())).ok_or_else(|| {
            let error = Error::new(format_args!("the built-in pool, {BUILT_IN}, has no ids left"));
            let help = "install the package `uidmap` (Debian) or `shadow-utils` (Fedora), and run this again";
            self.left_out_of_pool(None).iter().fold(error, Error::detail).help(help)
        })
    }

    fn pool<K: IdKind>(&self, file: &SubidFile<K>, files: &SubidFiles, name: &str, owner: &Owner) -> Result<Pool<K>> {
        let ids = file.granted_to(owner).without(&self.kept_from_pool(Some(name)).map(|holder| holder.ids).collect());
        let (kind, longest) = (K::KIND, ids.without(&IdRange::FOREIGN.into()).longest());
        let but = if ids.overlaps(IdRange::FOREIGN) { " outside the foreign range" } else { "" };
        Pool::new(ids).ok_or_else(|| {
            let shown = self.subid_shown(kind);
            let error = Error::new(format_args!("the pool needs {BLOCK} {kind}s in a row"))
                .detail(format_args!("{owner}'s longest stretch in {shown} has {longest}{but}"));
            let error = self
                .unreadable_line(file)
                .into_iter()
                .chain(self.left_out_of_pool(Some(name)))
                .fold(error, Error::detail);
            match self.propose_pool(files, owner).map(|ids| (ids.start(), ids.count())) {
                Some((start, count)) => {
                    error.help(format_args!("give {owner} a larger entry, such as `{owner}:{start}:{count}`"))
                }
                None => error.help(NO_ROOM),
            }
        })
    }

    /// Numbers for a pool of `owner`'s that, as uids and as gids, no account, directory or other entry has.
    fn propose_pool(&self, files: &SubidFiles, owner: &Owner) -> Option<IdRange<Uids>> {
        fn taken<K: IdKind>(file: &SubidFile<K>, owner: &Owner, accounts: &Accounts) -> IdSet<Uids> {
            let others = file.entries().filter(|entry| !entry.enabled || !owner.is(entry.owner));
            let accounts = accounts.uses().filter_map(|(id, ..)| IdRange::single(id));
            others
                .filter_map(|entry| entry.range())
                .chain(accounts)
                .chain([IdRange::FOREIGN])
                .map(IdRange::cast)
                .collect()
        }
        let accounts = self.accounts().ok()?;
        let free = IdSet::from(PROPOSABLE).without(&self.directory_ids());
        let free = free.without(&taken(&files.uid, owner, &accounts));
        let free = free.without(&taken(&files.gid, owner, &accounts));
        free.first_fit(PROPOSED_SIZE.min(free.longest())).filter(|ids| ids.count() >= BLOCK)
    }
}
