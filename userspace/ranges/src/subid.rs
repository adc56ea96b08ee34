//! Reading and checking `subuid` and `subgid`.

use std::fmt::{self, Display};
use std::path::PathBuf;

use isons_idmap::accounts::Accounts;
use isons_idmap::subid::check::Analysis;
use isons_idmap::subid::{Owner, SubidFile};
use isons_idmap::{Gids, IdKind, Kind, Printable, Uids};

use crate::accounts::{Memberships, both};
use crate::host::MAX_FILE_MIB;
use crate::{Error, Host, Result};

/// With the limit on bytes, this bounds the memory that a check takes.
const MAX_LINES: usize = 4_000_000;

/// Both files. One that does not exist is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SubidFiles {
    /// `/etc/subuid`.
    pub uid: SubidFile<Uids>,
    /// `/etc/subgid`.
    pub gid: SubidFile<Gids>,
}

/// The files and the accounts, read for checking.
#[derive(Debug)]
pub struct Check {
    host: Host,
    files: SubidFiles,
    accounts: Accounts,
}

impl Check {
    /// What the findings follow from, one at a time.
    pub fn analysis(&self) -> Analysis<'_> {
        let mut memberships = Memberships::new(&self.host);
        Analysis::new(&self.files.uid, &self.files.gid, &self.accounts, &mut |user, gid| memberships.has(user, gid))
    }
}

pub(crate) fn file_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Uid => "etc/subuid",
        Kind::Gid => "etc/subgid",
    }
}

impl Host {
    /// The path of one of the files as the user knows it, for messages.
    pub fn subid_path(&self, kind: Kind) -> PathBuf {
        self.shown(file_name(kind))
    }

    /// Reads both files.
    pub fn subid_files(&self) -> Result<SubidFiles> {
        Ok(SubidFiles { uid: self.subid_file()?, gid: self.subid_file()? })
    }

    pub(crate) fn subid_file<K: IdKind>(&self) -> Result<SubidFile<K>> {
        let file = SubidFile::new(self.read_table(file_name(K::KIND))?);
        if file.line_count() > MAX_LINES {
            let shown = self.subid_shown(K::KIND);
            return Err(Error::new(format_args!("{shown} has more than the limit of {MAX_LINES} lines"))
                .help("check that it is the right file"));
        }
        Ok(file)
    }

    /// Refuses contents that could not be read back.
    pub(crate) fn require_within_limits<K: IdKind>(&self, file: &SubidFile<K>) -> Result<()> {
        if file.line_count() <= MAX_LINES && file.bytes().len() as u64 <= MAX_FILE_MIB << 20 {
            return Ok(());
        }
        let shown = self.subid_shown(K::KIND);
        Err(Error::new(format_args!("{shown} would grow past the limit of {MAX_FILE_MIB} MiB or {MAX_LINES} lines"))
            .help("delete the lines that it does not need"))
    }

    /// Reads all that `subid check` looks at.
    pub fn check(&self) -> Result<Check> {
        let (files, accounts) = both(|| self.subid_files(), || self.accounts_side_by_side());
        let files = files?;
        let mut accounts = accounts?;
        self.add_unlisted_owners(&files, &mut accounts.users)?;
        Ok(Check { host: self.clone(), files, accounts })
    }

    /// What keeps shadow's tools from reading the files at all, whatever their lines say.
    pub fn subid_warnings(&self) -> Vec<String> {
        let links = [Kind::Uid, Kind::Gid].into_iter().filter_map(|kind| self.symlink_warning(kind));
        links.chain(self.subid_source().warning()).chain(self.account_warnings()).collect()
    }

    pub(crate) fn symlink_warning(&self, kind: Kind) -> Option<String> {
        let is_link = self.resolve("etc").ok()?.join(format!("sub{kind}")).is_symlink();
        let shown = self.subid_shown(kind);
        is_link.then(|| format!("{shown} is a symlink, which shadow 4.17's new{kind}map refuses to follow"))
    }

    /// A warning for each file with a line that could not be read as an entry.
    pub fn unreadable_lines(&self, files: &SubidFiles) -> Vec<String> {
        let warnings = [self.unreadable_line(&files.uid), self.unreadable_line(&files.gid)];
        warnings.into_iter().flatten().collect()
    }

    pub(crate) fn unreadable_line<K: IdKind>(&self, file: &SubidFile<K>) -> Option<String> {
        let (line, reason) = file.first_unreadable_line()?;
        let shown = self.subid_shown(K::KIND);
        Some(format!("{shown}:{line} counts as no entry: {reason}"))
    }

    pub(crate) fn subid_shown(&self, kind: Kind) -> impl Display + use<> {
        let path = self.subid_path(kind);
        fmt::from_fn(move |f| Printable::path(&path).fmt(f))
    }

    /// A warning if shadow does not see one of `owner`'s enabled entries.
    pub(crate) fn unseen_by_shadow<K: IdKind>(&self, file: &SubidFile<K>, owner: &Owner) -> Option<String> {
        let mut enabled = file.entries_of(owner).filter(|entry| entry.enabled);
        let (line, cause) = enabled.find_map(|entry| match (file.encoding(), entry.defect) {
            (Some(encoding), _) => Some((entry.line, format!("the file {}", encoding.as_str()))),
            (None, defect) => Some((entry.line, format!("it has {}", defect?.as_str()))),
        })?;
        Some(format!(
            "{}:{line}: new{}map will ignore this entry: {cause}\n  \
             help: `isons subid check --fix` repairs it",
            self.subid_shown(K::KIND),
            K::KIND
        ))
    }
}
