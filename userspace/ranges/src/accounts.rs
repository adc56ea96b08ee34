//! Looking up accounts: through NSS on the running system, and in the files under `--root`.

use std::collections::HashSet;
use std::{panic, thread};

use isons_idmap::accounts::{self, Accounts, Record, Table, User};
use isons_idmap::subid::Owner;
use isons_idmap::{Id, Printable, Uids};
use nix::errno::Errno;
use nix::unistd;

use crate::{Error, Host, Result, SubidFiles};

pub(crate) const PASSWD: &str = "etc/passwd";
pub(crate) const GROUP: &str = "etc/group";

impl Host {
    /// The account with this name or, failing that, with this uid.
    pub fn user(&self, name_or_uid: &str) -> Result<User> {
        let found = self.passwd()?.find(name_or_uid)?;
        found.ok_or_else(|| no_such_user(name_or_uid))
    }

    /// The account of `uid`, if it has one.
    pub fn user_by_uid(&self, uid: Id<Uids>) -> Result<Option<User>> {
        self.passwd()?.by_uid(uid.get())
    }

    /// Whose entries `name_or_uid` means. It needs no account, since entries outlive theirs.
    pub fn owner(&self, name_or_uid: &str) -> Result<Owner> {
        self.passwd()?.owner(name_or_uid)
    }

    pub(crate) fn passwd(&self) -> Result<Passwd> {
        let sources = self.sources("passwd");
        Ok(Passwd {
            file: self.read(PASSWD)?.unwrap_or_default(),
            file_first: sources[0] == "files",
            has_more: sources != ["files"],
        })
    }

    /// Every account that can be listed. A directory service may keep its own out of the list.
    pub(crate) fn accounts(&self) -> Result<Accounts> {
        let users = || match self.sources("passwd") == ["files"] {
            true => Ok(accounts::passwd(&self.read(PASSWD)?.unwrap_or_default()).collect()),
            false => Ok(isons_sys::nss::users()?),
        };
        let groups = || match self.sources("group") == ["files"] {
            true => Ok(accounts::group(&self.read(GROUP)?.unwrap_or_default()).collect()),
            false => Ok(isons_sys::nss::groups()?),
        };
        let (users, groups): (Result<Table>, Result<Table>) = both(users, groups);
        Ok(Accounts { users: users?, groups: groups? })
    }

    /// Adds the owners in `files` whom a directory service knows but does not list.
    pub(crate) fn add_unlisted_owners(&self, files: &SubidFiles, users: &mut Table) -> Result<()> {
        let lists_all = |source: &String| source == "files" || source == "systemd";
        if self.sources("passwd").iter().all(lists_all) {
            return Ok(());
        }
        let spellings = |user: Record<'_>| [user.name.to_vec(), user.id.to_string().into_bytes()];
        let mut seen: HashSet<_> = users.iter().flat_map(spellings).collect();
        let owners = files.uid.entries().map(|entry| entry.owner);
        for owner in owners.chain(files.gid.entries().map(|entry| entry.owner)) {
            if seen.insert(owner.to_vec())
                && let Ok(owner) = str::from_utf8(owner)
                && let Some(user) = Passwd::NSS_ONLY.find(owner)?
            {
                // As it is spelled here: some directories match names in any letter case.
                let (name, id, gid) = (owner.as_bytes(), user.uid.get(), Some(user.gid.get()));
                users.push(Record { name, id, gid });
            }
        }
        Ok(())
    }

    /// The sources that `nsswitch.conf` gives for `database`. Never empty.
    pub(crate) fn sources(&self, database: &str) -> Vec<String> {
        let config = self.is_live().then(|| self.read_text("etc/nsswitch.conf"));
        let config = config.flatten().unwrap_or_default();
        let lines = isons_idmap::text::lines(&config).filter_map(|(_, line)| line.split_once(':'));
        let line = lines.filter(|(name, _)| name.trim() == database).last();
        let words = line.into_iter().flat_map(|(_, rest)| rest.split_whitespace());
        let mut sources: Vec<_> = words.filter(|word| !word.contains(['[', '=', ']'])).map(str::to_owned).collect();
        if sources.is_empty() {
            sources.push("files".to_owned());
        }
        sources
    }
}

/// Looks up single users. The local file is read once, for it also has a uid's other names.
pub(crate) struct Passwd {
    file: Vec<u8>,
    file_first: bool,
    /// Whether NSS has sources besides the file.
    has_more: bool,
}

impl Passwd {
    const NSS_ONLY: Self = Self { file: Vec::new(), file_first: false, has_more: true };

    pub(crate) fn find(&self, name_or_uid: &str) -> Result<Option<User>> {
        let named = self.look_up(
            name_or_uid,
            |user| user.name == name_or_uid.as_bytes(),
            || unistd::User::from_name(name_or_uid),
        )?;
        match name_or_uid.parse::<u32>() {
            Ok(uid) if named.is_none() && uid.to_string() == name_or_uid => self.by_uid(uid),
            _ => Ok(named),
        }
    }

    fn by_uid(&self, uid: u32) -> Result<Option<User>> {
        let in_nss = || unistd::User::from_uid(uid.into());
        self.look_up(&uid.to_string(), |user| user.id == uid, in_nss)
    }

    pub(crate) fn owner(&self, name_or_uid: &str) -> Result<Owner> {
        Ok(match self.find(name_or_uid)? {
            Some(user) => self.owner_of(&user),
            None if name_or_uid == "root" => Owner::named("root").or("0"),
            None => Owner::named(name_or_uid),
        })
    }

    /// `newuidmap` honours an entry under any name that has the user's uid.
    pub(crate) fn owner_of(&self, user: &User) -> Owner {
        let twins = accounts::passwd(&self.file).filter(|twin| twin.id == user.uid.get());
        twins.fold(Owner::user(user), |owner, twin| owner.or(twin.name))
    }

    fn look_up(
        &self,
        shown: &str,
        in_file: impl Fn(&Record<'_>) -> bool,
        in_nss: impl FnOnce() -> nix::Result<Option<unistd::User>>,
    ) -> Result<Option<User>> {
        let user = |name: &[u8], uid, gid| User { name: name.to_vec(), uid: Id::new(uid), gid: Id::new(gid) };
        if self.file_first
            && let Some(Record { name, id, gid: Some(gid) }) = accounts::passwd(&self.file).find(in_file)
        {
            return Ok(Some(user(name, id, gid)));
        }
        match self.has_more.then(in_nss) {
            Some(Ok(Some(found))) => Ok(Some(user(found.name.as_bytes(), found.uid.into(), found.gid.into()))),
            // getpwnam(3) lists these two among the ways in which sources say "not found".
            None | Some(Ok(None) | Err(Errno::ENOENT | Errno::ESRCH)) => Ok(None),
            Some(Err(errno)) => {
                let (shown, reason) = (Printable::short(shown), errno.desc());
                Err(Error::new(format_args!("cannot look up the user {shown}: {reason}"))
                    .help("check the sources that /etc/nsswitch.conf gives for passwd"))
            }
        }
    }
}

pub(crate) fn no_such_user(name_or_uid: &str) -> Error {
    let shown = Printable::short(name_or_uid);
    Error::new(format_args!("there is no user `{shown}`"))
        .help("give the name or uid of an account that `getent passwd` finds")
}

/// Runs two jobs side by side, or in turn if no thread can be had. No thread outlives the call.
pub(crate) fn both<A, B: Send>(first: impl FnOnce() -> A, second: impl Fn() -> B + Sync) -> (A, B) {
    thread::scope(|scope| match thread::Builder::new().spawn_scoped(scope, &second) {
        Ok(thread) => (first(), thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause))),
        Err(_) => (first(), second()),
    })
}
