//! Reading and checking `subuid` and `subgid`.

use std::fmt::{self, Display};
use std::path::PathBuf;

use isons_idmap::accounts::Accounts;
use isons_idmap::subid::check::{self, Finding};
use isons_idmap::subid::{Owner, SubidFile};
use isons_idmap::{Gids, IdKind, Kind, Printable, Uids};

use crate::accounts::both;
use crate::{Error, Host, Result};

/// With the limit on bytes, this bounds the memory that a check takes.
const MAX_LINES: usize = 4_000_000;

/// Both files. One that does not exist is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SubidFiles {
    pub uid: SubidFile<Uids>,
    pub gid: SubidFile<Gids>,
}

/// The files and the accounts, read for checking.
#[derive(Debug)]
pub struct Check {
    files: SubidFiles,
    accounts: Accounts,
}

impl Check {
    /// By file and line.
    pub fn findings(&self) -> Vec<Finding<'_>> {
        check::check(&self.files.uid, &self.files.gid, &self.accounts)
    }
}

pub(crate) fn file_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Uid => "etc/subuid",
        Kind::Gid => "etc/subgid",
    }
}

impl Host {
    pub fn subid_path(&self, kind: Kind) -> PathBuf {
        self.shown(file_name(kind))
    }

    pub fn subid_files(&self) -> Result<SubidFiles> {
        Ok(SubidFiles { uid: self.subid_file()?, gid: self.subid_file()? })
    }

    pub(crate) fn subid_file<K: IdKind>(&self) -> Result<SubidFile<K>> {
        let file = SubidFile::new(self.read(file_name(K::KIND))?.unwrap_or_default());
        if file.line_count() > MAX_LINES {
            let shown = self.subid_shown(K::KIND);
            return Err(Error::new(format_args!("{shown} has more than the limit of {MAX_LINES} lines"))
                .help("check that it is the right file"));
        }
        Ok(file)
    }

    pub fn check(&self) -> Result<Check> {
        let (files, accounts) = both(|| self.subid_files(), || self.accounts());
        let (files, mut accounts) = (files?, accounts?);
        self.add_unlisted_owners(&files, &mut accounts.users)?;
        Ok(Check { files, accounts })
    }

    /// What keeps shadow's tools from reading the files at all, whatever their lines say.
    pub fn subid_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for kind in [Kind::Uid, Kind::Gid] {
            let in_etc = self.resolve("etc").map(|etc| etc.join(format!("sub{kind}")));
            if in_etc.is_ok_and(|path| path.is_symlink()) {
                warnings.push(format!(
                    "{} is a symlink, which shadow 4.17's new{kind}map refuses to follow",
                    self.subid_shown(kind)
                ));
            }
        }
        if let [source, ..] = &self.sources("subid")[..]
            && source != "files"
        {
            warnings.push(format!(
                "/etc/nsswitch.conf takes subordinate ids from `{}`, and isons reads only the files",
                Printable::short(source)
            ));
        }
        warnings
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
