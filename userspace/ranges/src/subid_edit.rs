//! Changing `subuid` and `subgid`, safely beside shadow's own tools.

use isons_idmap::accounts::User;
use isons_idmap::subid::{Owner, SubidFile, highest_free_block};
use isons_idmap::{BLOCK, Gids, IdKind, IdRange, IdSet, Kind, Uids};

use crate::accounts::no_such_user;
use crate::lock::ShadowLock;
use crate::replace::{Staged, with_suffix};
use crate::subid::file_name;
use crate::subid_source::avoiding;
use crate::survey::Survey;
use crate::{Error, Host, Result, SubidFiles, Taken};

/// The outcome of a change to one owner's entries.
#[derive(Debug)]
pub struct Edited {
    /// False if the files already were as asked.
    pub changed: bool,
    /// Whose entries they are.
    pub owner: Owner,
    /// As they are now.
    pub files: SubidFiles,
    /// What the administrator should be told.
    pub warnings: Vec<String>,
}

impl Host {
    /// Makes sure that both files give the user at least 65,536 ids.
    pub fn subid_add(&self, name_or_uid: &str) -> Result<Edited> {
        let passwd = self.passwd()?;
        let user = passwd.find(name_or_uid)?;
        let user = user.ok_or_else(|| no_such_user(name_or_uid))?;
        let owner = passwd.owner_of(&user);
        let mut edited = self.edit(&owner, |files| self.with_grant(files, &user, &owner))?;
        let SubidFiles { uid, gid } = &edited.files;
        if uid.granted_to(&owner).total().min(gid.granted_to(&owner).total()) < BLOCK {
            edited
                .warnings
                .push(format!("{owner}'s entries stay disabled\n  help: `isons subid enable {owner}` enables them"));
        }
        edited.warnings.extend([self.unreadable_lines(&edited.files), self.account_warnings()].concat());
        Ok(edited)
    }

    /// Deletes an owner's entries from both files. The owner needs no account.
    pub fn subid_remove(&self, name_or_uid: &str) -> Result<Edited> {
        let owner = self.owner(name_or_uid)?;
        let mut edited = self.edit(&owner, |files| {
            self.require_entry(files, &owner)?;
            Ok(SubidFiles { uid: files.uid.without(&owner), gid: files.gid.without(&owner) })
        })?;
        edited.warnings.push(format!(
            "files may still carry {owner}'s ids, and would belong to whoever gets them next\n  \
             help: re-own or delete those files; `isons subid disable` keeps a range reserved"
        ));
        Ok(edited)
    }

    /// Takes `!` from, or puts it before, each of an owner's entries.
    pub fn subid_set_enabled(&self, name_or_uid: &str, enabled: bool) -> Result<Edited> {
        let owner = self.owner(name_or_uid)?;
        self.edit(&owner, |files| {
            self.require_entry(files, &owner)?;
            Ok(SubidFiles {
                uid: files.uid.with_enabled(&owner, enabled),
                gid: files.gid.with_enabled(&owner, enabled),
            })
        })
    }

    /// Rewrites the lines that shadow ignores, and returns the files that this changed.
    pub fn subid_repair(&self) -> Result<Vec<Kind>> {
        let _lock = ShadowLock::take(self)?;
        let files = self.subid_files()?;
        self.write_subid(files.uid.repaired().as_ref(), files.gid.repaired().as_ref())
    }

    fn edit(&self, owner: &Owner, change: impl FnOnce(&SubidFiles) -> Result<SubidFiles>) -> Result<Edited> {
        let _lock = ShadowLock::take(self)?;
        let old = self.subid_files()?;
        let new = change(&old)?;
        let written = self.write_subid(self.if_changed(&old.uid, &new.uid)?, self.if_changed(&old.gid, &new.gid)?)?;
        let unseen = [self.unseen_by_shadow(&new.uid, owner), self.unseen_by_shadow(&new.gid, owner)];
        Ok(Edited {
            changed: !written.is_empty(),
            owner: owner.clone(),
            files: new,
            warnings: unseen.into_iter().flatten().chain(self.subid_source().warning()).collect(),
        })
    }

    fn if_changed<'a, K: IdKind>(&self, old: &SubidFile<K>, new: &'a SubidFile<K>) -> Result<Option<&'a SubidFile<K>>> {
        match old.encoding() {
            _ if old.bytes() == new.bytes() => Ok(None),
            None => Ok(Some(new)),
            // An edit promises to leave all other bytes alone, and shadow would not see it.
            Some(encoding) => Err(Error::new(format_args!(
                "{} {}, which shadow cannot read",
                self.subid_shown(K::KIND),
                encoding.as_str()
            ))
            .help("`isons subid check --fix` converts it")),
        }
    }

    /// Everything is on disk before the first rename, so a full disk changes neither file.
    fn write_subid(&self, uid: Option<&SubidFile<Uids>>, gid: Option<&SubidFile<Gids>>) -> Result<Vec<Kind>> {
        uid.iter().try_for_each(|file| self.require_within_limits(file))?;
        gid.iter().try_for_each(|file| self.require_within_limits(file))?;
        let (mut written, mut backups, mut files) = (Vec::new(), Vec::new(), Vec::new());
        let wanted = [(Kind::Uid, uid.map(SubidFile::bytes)), (Kind::Gid, gid.map(SubidFile::bytes))];
        let mut previous = None;
        for (kind, contents) in wanted {
            let Some(contents) = contents else { continue };
            let target = self.resolve(file_name(kind))?;
            if let Some(old) = self.read(file_name(kind))? {
                let beside_the_name = self.resolve("etc")?.join(format!("sub{kind}"));
                backups.push(Staged::write(with_suffix(&beside_the_name, "-"), &old, &target)?);
            }
            // Some hosts make subgid a link to subuid.
            let new = Some((target.clone(), contents));
            if new != previous {
                files.push(Staged::write(target.clone(), contents, &target)?);
            }
            previous = new;
            written.push(kind);
        }
        backups.into_iter().chain(files).try_for_each(Staged::commit)?;
        Ok(written)
    }

    fn require_entry(&self, files: &SubidFiles, owner: &Owner) -> Result<()> {
        if files.uid.entries_of(owner).count() + files.gid.entries_of(owner).count() > 0 {
            return Ok(());
        }
        let (uid, gid) = (self.subid_shown(Kind::Uid), self.subid_shown(Kind::Gid));
        Err(Error::new(format_args!("`{owner}` has no entry in {uid} or {gid}"))
            .help("`isons subid list` shows the entries, and `isons subid add USER` makes one"))
    }

    fn with_grant(&self, files: &SubidFiles, user: &User, owner: &Owner) -> Result<SubidFiles> {
        let uids = Holding::of(&files.uid, owner, IdRange::single(user.uid));
        let gids = Holding::of(&files.gid, owner, IdRange::single(user.gid));
        if uids.enough && gids.enough {
            return Ok(files.clone());
        }
        let survey = Survey::with_live(self)?;
        let taken = Taken {
            uid: self.taken(&survey, &files.uid, IdRange::single(user.uid))?,
            gid: self.taken(&survey, &files.gid, IdRange::single(user.gid))?,
        };
        let source = self.subid_source();
        let in_source = |block: IdRange<Uids>| {
            let uids = source.holders(self, block).into_iter().map(|holder| holder.ids);
            uids.chain(source.holders::<Gids>(self, block.cast()).iter().map(|holder| holder.ids.cast())).collect()
        };
        let all = IdSet::from(IdRange::ALL);
        let free = all.without(&taken.either()).without(&self.directory_account_ids().into_iter().collect());
        let block = avoiding(free, in_source, |free| highest_free_block(&all.without(free)));
        let block = block.ok_or_else(|| {
            Error::new(format_args!("no block of {BLOCK} ids is free for {owner}"))
                .help("`isons subid check` names entries that can go")
        });
        let enabled = !(uids.disabled || gids.disabled);
        let block = block.map(|block| (block, enabled));
        let (uid_twins, gid_twins) = (uids.completion(&gids, &taken.uid), gids.completion(&uids, &taken.gid));
        let (new_uids, new_gids) = match (uid_twins, gid_twins) {
            (Some(uids), Some(gids)) => (uids, gids),
            (uids, gids) => {
                let block = block?;
                (uids.unwrap_or(vec![block]), gids.unwrap_or(vec![block]))
            }
        };
        Ok(SubidFiles {
            uid: with_entries(&files.uid, user, &new_uids),
            gid: with_entries(&files.gid, user, &new_gids),
        })
    }

    fn taken<K: IdKind>(&self, survey: &Survey, file: &SubidFile<K>, own: Option<IdRange<K>>) -> Result<IdSet<K>> {
        let taken = crate::taken::of_kind(survey, file.entries());
        let reserves = self.reserves()?.into_iter().map(|holder| holder.ids);
        Ok(taken.stretches().iter().copied().chain(own).chain(reserves).collect())
    }
}

/// The numbers of an entry in either file, and whether it is enabled.
type Grant = (IdRange<Uids>, bool);

/// What one file gives a user.
struct Holding {
    grants: Vec<Grant>,
    enough: bool,
    /// Whether there are entries and all are disabled. `add` must not undo a `disable`.
    disabled: bool,
}

impl Holding {
    fn of<K: IdKind>(file: &SubidFile<K>, owner: &Owner, own: Option<IdRange<K>>) -> Self {
        let entries = file.entries_of(owner);
        let grants: Vec<Grant> = entries.filter_map(|entry| Some((entry.range()?.cast(), entry.enabled))).collect();
        let ids: IdSet<K> = grants.iter().map(|(ids, _)| ids.cast()).collect();
        Self {
            enough: ids.without(&own.into_iter().collect()).total() >= BLOCK,
            disabled: !grants.is_empty() && grants.iter().all(|(_, enabled)| !enabled),
            grants,
        }
    }

    /// What to add without a new block: nothing, or the other file's entries if this one has none
    /// and their numbers are free here. That also finishes an `add` that was killed half way.
    fn completion<K: IdKind>(&self, other: &Self, taken: &IdSet<K>) -> Option<Vec<Grant>> {
        if self.enough {
            return Some(Vec::new());
        }
        let free = other.grants.iter().all(|(ids, _)| !taken.overlaps(ids.cast()));
        (self.grants.is_empty() && other.enough && free).then(|| other.grants.clone())
    }
}

fn with_entries<K: IdKind>(file: &SubidFile<K>, user: &User, grants: &[Grant]) -> SubidFile<K> {
    grants.iter().fold(file.clone(), |file, &(ids, enabled)| file.with_entry(user.uid, ids.cast(), enabled))
}
