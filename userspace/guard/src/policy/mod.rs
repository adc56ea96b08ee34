//! Which overlaps the guard allows.

mod amend;
mod compile;
mod file;
mod mistakes;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

pub(crate) use compile::Compiled;
pub use file::PolicyError;

/// The format of a policy file.
const VERSION: i64 = 1;
const DEFAULT_FILE: &str = "etc/isons/guard.toml";

/// Which overlaps the guard allows: a built-in base, and sharing rules.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    name: String,
    pub(crate) base: Base,
    pub(crate) shares: Vec<Share>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Base {
    #[default]
    Strict,
    Compatible,
}

impl Base {
    fn name(self) -> &'static str {
        match self {
            Self::Strict => "strict",
            Self::Compatible => "compatible",
        }
    }
}

/// Lets two namespaces overlap if both match it. An empty list matches any.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Share {
    pub(crate) owners: BTreeSet<u32>,
    /// Whole paths, or the start of one and then `*`.
    pub(crate) cgroups: BTreeSet<String>,
    /// The first and last id, for uids and for gids. With neither, any ids.
    pub(crate) ids: [Option<(u32, u32)>; 2],
}

impl Policy {
    /// The rule alone.
    pub fn strict() -> Self {
        Self { name: Base::Strict.name().to_owned(), base: Base::Strict, shares: Vec::new() }
    }

    /// The policy that `--policy` names: `strict`, `compatible` or a file.
    pub fn named(name: &Path) -> Result<Self, PolicyError> {
        Self::named_with(name, &file::uid_on_this_host)
    }

    /// Like [`Self::named`], for another system than the running one: `uid_of` gives the uid of an owner's name.
    pub fn named_with(name: &Path, uid_of: &dyn Fn(&str) -> Option<u32>) -> Result<Self, PolicyError> {
        match [Base::Strict, Base::Compatible].into_iter().find(|base| name.as_os_str() == base.name()) {
            Some(base) => Ok(Self { name: base.name().to_owned(), base, shares: Vec::new() }),
            None => file::read(name, uid_of),
        }
    }

    /// The policy that a file with `text` would hold. Messages call it `name`.
    pub fn from_text(name: &str, text: &str) -> Result<Self, PolicyError> {
        file::parse(isons_idmap::Printable::new(name).to_string(), text.as_bytes(), &file::uid_on_this_host)
    }

    /// `etc/isons/guard.toml` under `root` if anything is there, even a broken link.
    pub fn default_file(root: &Path) -> Option<PathBuf> {
        let path = root.join(DEFAULT_FILE);
        let is_absent = path.symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound);
        (!is_absent).then_some(path)
    }

    /// `strict`, `compatible` or the file's path. Safe to show.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// `strict` or `compatible`: what the rules add to.
    pub fn base_name(&self) -> &'static str {
        self.base.name()
    }

    /// How many `[[share]]` rules it has.
    pub fn rule_count(&self) -> usize {
        self.shares.len()
    }
}

/// As a policy file.
impl Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "version = {VERSION}\nbase = \"{}\"", self.base.name())?;
        for Share { owners, cgroups, ids } in &self.shares {
            f.write_str("\n\n[[share]]")?;
            if !owners.is_empty() {
                write!(f, "\nowners = {}", toml::Value::from(Vec::from_iter(owners.iter().copied())))?;
            }
            if !cgroups.is_empty() {
                write!(f, "\ncgroups = {}", toml::Value::from(Vec::from_iter(cgroups.iter().cloned())))?;
            }
            for (key, ids) in ["uids", "gids"].iter().zip(ids) {
                ids.iter().try_for_each(|(first, last)| write!(f, "\n{key} = \"{first}-{last}\""))?;
            }
        }
        Ok(())
    }
}
