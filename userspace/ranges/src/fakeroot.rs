//! A user's fakeroot maps.

use isons_idmap::accounts::User;
use isons_idmap::fakeroot::{self, Refusal};
use isons_idmap::subid::Owner;
use isons_idmap::{BLOCK, Gids, Id, IdKind, IdMap, Maps, Uids};

use crate::{Error, Host, Result, Warned};

impl Host {
    /// Both maps: 0 is the user's own id, and their subordinate ids follow from 1.
    pub fn fakeroot(&self, user: &User) -> Result<Warned<Maps>> {
        match (self.fakeroot_map::<Uids>(user, user.uid), self.fakeroot_map::<Gids>(user, user.gid)) {
            (Ok(uid), Ok(gid)) => Ok(Warned {
                warnings: [uid.warnings, gid.warnings].concat(),
                value: Maps { uid: uid.value, gid: gid.value },
            }),
            (Err(uid), Err(gid)) => Err(if gid.no_entry { uid } else { gid }),
            // An entry in only one file is a fault to report, not a user without entries.
            (Err(mut error), Ok(_)) | (Ok(_), Err(mut error)) => {
                error.no_entry = false;
                Err(error)
            }
        }
    }

    /// One of the maps, with `own` as its 0.
    pub fn fakeroot_map<K: IdKind>(&self, user: &User, own: Id<K>) -> Result<Warned<IdMap<K>>> {
        let owner = self.passwd()?.owner_of(user);
        let file = self.subid_file::<K>()?;
        match fakeroot::map(&file, &owner, own) {
            Ok(value) => Ok(Warned { value, warnings: Vec::from_iter(self.unseen_by_shadow(&file, &owner)) }),
            Err(refusal) => {
                let error = self.explain::<K>(refusal, &owner);
                Err(self.unreadable_line(&file).iter().fold(error, Error::detail))
            }
        }
    }

    fn explain<K: IdKind>(&self, refusal: Refusal, owner: &Owner) -> Error {
        let (kind, file) = (K::KIND, self.subid_shown(K::KIND));
        match refusal {
            Refusal::NoEntry => {
                let mut error = Error::new(format_args!("{owner} has no entry in {file}"));
                error.no_entry = true;
                error.help(format_args!("root can add one with `isons subid add {owner}`"))
            }
            Refusal::Disabled { line } => Error::new(format_args!("{file}:{line}: {owner}'s entry is disabled"))
                .help(format_args!("root can enable it with `isons subid enable {owner}`")),
            Refusal::TooFew { line, total } => Error::new(format_args!(
                "{file}:{line}: {owner} has {total} usable {kind}s, and fakeroot needs {BLOCK}"
            ))
            .help(format_args!("root can add a block with `isons subid add {owner}`")),
            Refusal::Map(cause) => Error::new(format_args!("{owner}'s entries in {file} are too scattered: {cause}"))
                .help("replace them with fewer, longer entries"),
        }
    }
}
