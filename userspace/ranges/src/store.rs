//! The store of named ranges, and of released ones: a JSON file each, replaced whole under one lock.

use std::fmt::{self, Display};
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::str::FromStr;

use isons_idmap::raw::{RawError, RawIdmap};
use isons_idmap::written::WrittenMap;
use isons_idmap::{Gids, IdKind, IdMap, IdRange, Kind, Maps, Printable, Uids};
use serde::{Deserialize, Serialize};

use crate::error::OnFile;
use crate::lock::open_lock_file;
use crate::replace::Staged;
use crate::{Error, Host, Result, read_input};

const DIRECTORY: &str = "var/lib/isons";
pub(crate) const STORE: &str = "var/lib/isons/ranges.json";
pub(crate) const RELEASED: &str = "var/lib/isons/released.json";
const VERSION: u64 = 1;
const MAX_NAME_BYTES: usize = 128;

/// A range's name: ASCII letters, digits and `._-`, starting with a letter or a digit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

impl Name {
    /// The name of the pool's first 65,536 ids.
    pub(crate) fn of_default() -> Self {
        Self("default".to_owned())
    }

    pub(crate) fn is_default(&self) -> bool {
        *self == Self::of_default()
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let allowed = |letter: char| letter.is_ascii_alphanumeric() || "._-".contains(letter);
        if name.starts_with(|first: char| first.is_ascii_alphanumeric())
            && name.len() <= MAX_NAME_BYTES
            && name.chars().all(allowed)
        {
            return Ok(Self(name.to_owned()));
        }
        let name = Printable::short(name);
        Err(Error::new(format_args!("`{name}` is not a valid name for a range")).help(format_args!(
            "use up to {MAX_NAME_BYTES} of A-Z, a-z, 0-9, `.`, `_` and `-`, \
             starting with a letter or a digit"
        )))
    }
}

impl TryFrom<String> for Name {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        name.parse()
    }
}

impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// `raw.idmap` lines, and where they came from.
#[derive(Clone, Debug, Default)]
pub struct Raw {
    pub(crate) lines: RawIdmap,
    source: String,
}

impl Raw {
    /// Reads a file that the user named.
    pub fn read(path: &Path) -> Result<Self> {
        let source = Printable::path(path).to_string();
        match RawIdmap::parse(read_input(path)?) {
            Ok(lines) => Ok(Self { lines, source }),
            Err(error) => Err(locate(&source, error)),
        }
    }

    /// See [`RawIdmap::compose`].
    pub fn compose<K: IdKind>(&self, base: IdRange<K>) -> Result<IdMap<K>> {
        let composed = self.lines.compose(base);
        composed.map_err(|error| locate(&self.source, error))
    }

    pub(crate) fn place(&self, line: usize) -> String {
        format!("{}:{line}", self.source)
    }
}

fn locate(source: &str, error: RawError) -> Error {
    match error {
        RawError::Line { line, reason } => Error::new(format_args!("{source}:{line}: {reason}")),
        RawError::Map(_) => Error::new(format_args!("{source}: {error}")),
    }
}

/// A range as it is stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NamedRange {
    /// Its name.
    pub name: Name,
    /// The host uids of inside ids from 0 upwards.
    pub uid: IdRange<Uids>,
    /// The host gids of inside ids from 0 upwards.
    pub gid: IdRange<Gids>,
    /// The lines that cut holes in those.
    #[serde(default, skip_serializing_if = "RawIdmap::is_empty")]
    pub raw: RawIdmap,
}

impl NamedRange {
    /// Its maps, with the raw lines applied.
    pub fn maps(&self) -> Result<Maps> {
        let raw = Raw { lines: self.raw.clone(), source: format!("the raw lines of range {}", self.name) };
        Ok(Maps { uid: raw.compose(self.uid)?, gid: raw.compose(self.gid)? })
    }

    /// Warnings if raw lines give the host's root, or its group, to the range.
    pub(crate) fn host_root_warnings(&self) -> Vec<String> {
        let maps = self.maps().ok().filter(|_| !self.raw.is_empty());
        let warnings = maps.iter().flat_map(|maps| WrittenMap::from(maps).host_root_warnings());
        warnings.map(|warning| format!("in range {}, {warning}", self.name)).collect()
    }

    pub(crate) fn base<K: IdKind>(&self) -> IdRange<K> {
        match K::KIND {
            Kind::Uid => self.uid.cast(),
            Kind::Gid => self.gid.cast(),
        }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents {
    version: u64,
    ranges: Vec<NamedRange>,
}

/// What every version of the file has.
#[derive(Deserialize)]
struct Header {
    version: u64,
}

/// The right to change the store. The kernel releases it if its holder dies.
pub(crate) struct StoreLock<'a> {
    host: &'a Host,
    _file: File,
}

impl StoreLock<'_> {
    pub(crate) fn save(&self, ranges: Vec<NamedRange>) -> Result<()> {
        self.write(STORE, ranges)
    }

    /// Comes before the range leaves the store, so that a crash never leaves its ids in neither file.
    pub(crate) fn note_released(&self, range: &NamedRange) -> Result<()> {
        let mut released = self.host.released()?;
        released.retain(|earlier| !(range.uid.covers(earlier.uid) && range.gid.covers(earlier.gid)));
        released.push(NamedRange { raw: RawIdmap::default(), ..range.clone() });
        self.write(RELEASED, released)
    }

    fn write(&self, file: &str, ranges: Vec<NamedRange>) -> Result<()> {
        let path = self.host.resolve(file)?;
        let contents = Contents { version: VERSION, ranges };
        let mut bytes = serde_json::to_vec_pretty(&contents).on("write", &path)?;
        bytes.push(b'\n');
        Staged::write(path.clone(), &bytes, &path)?.commit()
    }
}

impl Host {
    /// The stored ranges, oldest first. Reading needs no lock.
    pub(crate) fn stored(&self) -> Result<Vec<NamedRange>> {
        self.read_ranges(STORE)
    }

    /// The ranges that were released, oldest first. Some of their ids may be in use again.
    pub(crate) fn released(&self) -> Result<Vec<NamedRange>> {
        self.read_ranges(RELEASED)
    }

    fn read_ranges(&self, file: &str) -> Result<Vec<NamedRange>> {
        let Some(bytes) = self.read(file)? else {
            return Ok(Vec::new());
        };
        let shown = self.shown(file);
        let shown = Printable::path(&shown);
        let damaged = |cause: serde_json::Error| {
            let text = cause.to_string();
            let quoted = Printable::new(&text).to_string();
            let error = Error::new(format_args!("{shown} is damaged: {quoted}"))
                .help("repair it, or restore it from a backup; isons will not overwrite it");
            // A source is printed as it is, and this one may quote the file.
            if quoted == text { error.caused_by(cause) } else { error }
        };
        let text = isons_idmap::text::decode(&bytes).map_err(|error| damaged(serde::de::Error::custom(error)))?;
        let Header { version } = serde_json::from_str(&text).map_err(damaged)?;
        if version != VERSION {
            return Err(Error::new(format_args!(
                "{shown} has format version {version}, and this isons reads version {VERSION}"
            ))
            .help("upgrade isons"));
        }
        Ok(serde_json::from_str::<Contents>(&text).map_err(damaged)?.ranges)
    }

    pub(crate) fn lock_store(&self) -> Result<StoreLock<'_>> {
        let directory = self.resolve(DIRECTORY)?;
        if !directory.is_dir() {
            // Whatever the umask: anyone may ask who holds an id.
            fs::create_dir_all(&directory)
                .and_then(|()| fs::set_permissions(&directory, Permissions::from_mode(0o755)))
                .and_then(|()| File::open(directory.join(".."))?.sync_all())
                .on("create", &directory)?;
        }
        let path = directory.join("ranges.lock");
        let file = open_lock_file(&path)?;
        file.lock().on("lock", &path)?;
        Ok(StoreLock { host: self, _file: file })
    }
}
