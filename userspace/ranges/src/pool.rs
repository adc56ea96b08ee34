//! Finding the host's pool.

use isons_idmap::pool::{OWNERS, Pool};
use isons_idmap::subid::{Owner, SubidFile};
use isons_idmap::{BLOCK, Gids, IdKind, Kind, Uids};

use crate::subid::file_name;
use crate::{Error, Host, Result, SubidFiles};

const SUGGESTED: &str = "1000000-1000999999";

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
            return Ok(Pools { owner: None, uid: Pool::without_shadow(), gid: Pool::without_shadow() });
        }
        let passwd = self.passwd()?;
        for name in OWNERS {
            let owner = passwd.owner(name)?;
            if files.uid.entries_of(&owner).any(|entry| entry.enabled)
                || files.gid.entries_of(&owner).any(|entry| entry.enabled)
            {
                return Ok(Pools {
                    owner: Some(name),
                    uid: self.pool(&files.uid, &owner)?,
                    gid: self.pool(&files.gid, &owner)?,
                });
            }
        }
        let error = Error::new(format_args!(
            "there is no pool: {} and {} have no enabled entry for isons, root or lxd",
            self.subid_shown(Kind::Uid),
            self.subid_shown(Kind::Gid)
        ));
        Err(self
            .unreadable_lines(files)
            .iter()
            .fold(error, Error::detail)
            .help(format_args!("`usermod --add-subuids {SUGGESTED} --add-subgids {SUGGESTED} root` makes one")))
    }

    fn pool<K: IdKind>(&self, file: &SubidFile<K>, owner: &Owner) -> Result<Pool<K>> {
        let ids = file.granted_to(owner);
        let (kind, longest) = (K::KIND, ids.longest());
        Pool::new(ids).ok_or_else(|| {
            let shown = self.subid_shown(kind);
            let error = Error::new(format_args!("the pool needs {BLOCK} {kind}s in a row"))
                .detail(format_args!("{owner}'s longest stretch in {shown} has {longest}"));
            self.unreadable_line(file)
                .iter()
                .fold(error, Error::detail)
                .help(format_args!("give {owner} a larger entry, such as `{owner}:1000000:1000000000`"))
        })
    }
}
