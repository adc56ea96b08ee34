//! Looking up accounts: through NSS on the running system, and in the files under `--root`.

use std::collections::{HashMap, HashSet};
use std::ffi::CString;
use std::{panic, thread};

use isons_idmap::accounts::{self, Accounts, Record, Table, User};
use isons_idmap::subid::{MANAGERS, Owner};
use isons_idmap::{Gids, Id, Printable, Uids, text};
use nix::errno::Errno;
use nix::unistd;

use crate::{Error, Host, Result, SubidFiles};

pub(crate) const PASSWD: &str = "etc/passwd";
pub(crate) const GROUP: &str = "etc/group";
pub(crate) const NSSWITCH: &str = "etc/nsswitch.conf";

/// Each takes a question to the directory. The id space has room for fewer full entries.
const MAX_UNLISTED_OWNERS: usize = 100_000;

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

    /// The owners whose entries are pools, and so belong to no ordinary user.
    pub(crate) fn managers(&self) -> Result<Vec<Owner>> {
        let passwd = self.passwd()?;
        MANAGERS.iter().map(|name| passwd.owner(name)).collect()
    }

    pub(crate) fn passwd(&self) -> Result<Passwd> {
        let sources = self.sources("passwd");
        Ok(Passwd {
            file: self.account_file(PASSWD)?,
            file_first: sources[0] == "files",
            has_more: sources != ["files"],
        })
    }

    /// Every account that can be listed. A directory service may keep its own out of the list.
    pub(crate) fn accounts(&self) -> Result<Accounts> {
        Ok(Accounts { users: self.users()?, groups: self.groups()? })
    }

    /// The same on two threads. The kernel ends a thread some time after its join, so the caller must not fork soon.
    pub(crate) fn accounts_side_by_side(&self) -> Result<Accounts> {
        let (users, groups) = both(|| self.users(), || self.groups());
        Ok(Accounts { users: users?, groups: groups? })
    }

    fn users(&self) -> Result<Table> {
        self.list("passwd", |file| accounts::passwd(file).collect(), isons_sys::nss::users)
    }

    fn groups(&self) -> Result<Table> {
        self.list("group", |file| accounts::group(file).collect(), isons_sys::nss::groups)
    }

    fn list(&self, database: &str, parse: fn(&[u8]) -> Table, ask: fn() -> isons_sys::Result<Table>) -> Result<Table> {
        let (file, encoding) = text::as_meant(self.read_table(&format!("etc/{database}"))?);
        if self.sources(database) == ["files"] {
            return Ok(parse(&file));
        }
        let mut table = ask()?;
        if encoding.is_some() {
            parse(&file).iter().for_each(|record| table.push(record));
        }
        Ok(table)
    }

    /// `passwd` or `group` as it was meant, so that its ids stay reserved while the C library misses them.
    fn account_file(&self, file: &str) -> Result<Vec<u8>> {
        Ok(text::as_meant(self.read_table(file)?).0)
    }

    /// A warning for each of `passwd` and `group` whose lines the C library cannot tell apart.
    pub(crate) fn account_warnings(&self) -> Vec<String> {
        let warning = |file| {
            let encoding = text::as_meant(self.read(file).ok()??).1?;
            Some(format!(
                "{} {}, so other programs miss accounts that isons reads in it\n  \
                 help: save it as UTF-8, with a newline at the end of each line",
                Printable::path(&self.shown(file)),
                encoding.as_str()
            ))
        };
        [PASSWD, GROUP].into_iter().filter_map(warning).collect()
    }

    /// Adds the owners in `files` whom a directory service knows but does not list.
    pub(crate) fn add_unlisted_owners(&self, files: &SubidFiles, users: &mut Table) -> Result<()> {
        if !self.is_live() || self.unlisted_source().is_none() {
            return Ok(());
        }
        let listed_names: HashSet<_> = users.iter().map(|user| user.name).collect();
        let listed_uids: HashSet<_> = users.iter().map(|user| Id::new(user.id)).collect();
        let owners = files.uid.entries().map(|entry| (entry.owner, entry.owner_uid()));
        let mut unlisted = HashSet::new();
        for (owner, uid) in owners.chain(files.gid.entries().map(|entry| (entry.owner, entry.owner_uid()))) {
            if !listed_names.contains(owner) && !uid.is_some_and(|uid| listed_uids.contains(&uid)) {
                unlisted.insert(owner);
            }
            if unlisted.len() > MAX_UNLISTED_OWNERS {
                let cause =
                    format_args!("the entries have more than {MAX_UNLISTED_OWNERS} owners with no listed account");
                return Err(Error::new(cause).help("check that subuid and subgid are the right files"));
            }
        }
        for owner in unlisted.into_iter().filter_map(|owner| str::from_utf8(owner).ok()) {
            if let Some(user) = Passwd::NSS_ONLY.find(owner)? {
                // As it is spelled here: some directories match names in any letter case.
                let name = if owner == user.uid.to_string() { &user.name } else { owner.as_bytes() };
                users.push(Record { name, id: user.uid.get(), gid: Some(user.gid.get()) });
            }
        }
        Ok(())
    }

    /// The sources to ask for `database`, which under `--root` is only its file. Never empty.
    pub(crate) fn sources(&self, database: &str) -> Vec<String> {
        if self.is_live() { self.configured_sources(database) } else { vec!["files".to_owned()] }
    }

    /// The sources that `nsswitch.conf` gives for `database`. Never empty.
    pub(crate) fn configured_sources(&self, database: &str) -> Vec<String> {
        let config = self.read_text(NSSWITCH).unwrap_or_default();
        let lines = text::lines(&config).filter_map(|(_, line)| line.split_once(':'));
        let line = lines.filter(|(name, _)| name.trim() == database).last();
        let words = line.into_iter().flat_map(|(_, rest)| rest.split_whitespace());
        let mut sources: Vec<_> = words.filter(|word| !word.contains(['[', '=', ']'])).map(str::to_owned).collect();
        if sources.is_empty() {
            sources.push("files".to_owned());
        }
        sources
    }
}

/// A user's name, and a group of theirs.
type Member = (Vec<u8>, Id<Gids>);

/// Tells who is a member of which group. It reads nothing until it is asked, which is seldom.
pub(crate) struct Memberships<'a> {
    host: &'a Host,
    /// Each member that the `group` file lists, and whether NSS has further sources.
    listed: Option<(HashSet<Member>, bool)>,
    /// By uid, the groups that those sources give.
    asked: HashMap<u32, Vec<unistd::Gid>>,
}

impl<'a> Memberships<'a> {
    pub(crate) fn new(host: &'a Host) -> Self {
        Self { host, listed: None, asked: HashMap::new() }
    }

    /// What cannot be read counts as no membership, so a fault is never excused by it.
    pub(crate) fn has(&mut self, user: Record<'_>, gid: Id<Gids>) -> bool {
        let (listed, has_more) = self.listed.get_or_insert_with(|| {
            let file = self.host.account_file(GROUP).unwrap_or_default();
            let members = accounts::members(&file).map(|(name, gid)| (name.to_vec(), gid));
            (members.collect(), self.host.sources("group") != ["files"])
        });
        let ask = || unistd::getgrouplist(&CString::new(user.name).ok()?, user.gid?.into()).ok();
        listed.contains(&(user.name.to_vec(), gid))
            || *has_more
                && self.asked.entry(user.id).or_insert_with(|| ask().unwrap_or_default()).contains(&gid.get().into())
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
                let shown = Printable::short(shown);
                let reason = errno.desc();
                Err(Error::new(format_args!("cannot look up the user {shown}: {reason}"))
                    .help("check the sources that /etc/nsswitch.conf gives for passwd")
                    .caused_by(errno))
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
