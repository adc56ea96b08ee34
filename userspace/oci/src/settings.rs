//! The administrator's settings.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use isons_idmap::{IdRange, Inside, Printable, Uids};
use isons_sys::unless_missing;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::files::read_limited;

pub(crate) const FILE: &str = "/etc/isons/oci.toml";

/// No longer stretch of host ids avoids the foreign range.
pub(crate) const MAX_IDS: u32 = 2_000_000_000;

const VERSION: u32 = 1;

#[derive(Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    version: u32,
    /// The ids from 0 in a range.
    #[serde(deserialize_with = "count")]
    pub(crate) size: u32,
    /// The most ids that an annotation or an image can claim.
    #[serde(deserialize_with = "count")]
    pub(crate) max_size: u32,
    /// Further uids and gids inside every range.
    #[serde(deserialize_with = "ranges")]
    pub(crate) ids: Vec<IdRange<Uids, Inside>>,
    pub(crate) needs_host: NeedsHost,
    /// kubelet's `--root-dir`.
    #[serde(deserialize_with = "absolute")]
    pub(crate) kubelet_dir: PathBuf,
}

/// What becomes of a container that cannot work in a user namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum NeedsHost {
    Refuse,
    Crun,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            version: VERSION,
            size: 262_144,
            max_size: 16_777_216,
            ids: Vec::new(),
            needs_host: NeedsHost::Refuse,
            kubelet_dir: "/var/lib/kubelet".into(),
        }
    }
}

/// Says what is wrong with a settings file, given its contents.
pub fn check_settings(bytes: &[u8]) -> Result<()> {
    Settings::parse(bytes).map(drop)
}

/// Where this host's settings say that kubelet keeps its pods.
pub fn kubelet_dir() -> Result<PathBuf> {
    Ok(Settings::read()?.kubelet_dir)
}

impl Settings {
    pub(crate) fn read() -> Result<Self> {
        let bytes = unless_missing(read_limited(Path::new(FILE))).with_context(|| format!("cannot read {FILE}"))?;
        bytes.map_or_else(|| Ok(Self::default()), |bytes| Self::parse(&bytes))
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        let text = isons_idmap::text::decode(bytes).with_context(|| format!("cannot read {FILE}"))?;
        let settings: Self = toml::from_str(&text).map_err(|error| {
            let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start)];
            let line = before.split(|&byte| byte == b'\n').count();
            anyhow!("{FILE}:{line}: {}", Printable::new(error.message()))
        })?;
        let version = settings.version;
        ensure!(version == VERSION, "{FILE} has format version {version}, and this runtime reads version {VERSION}");
        Ok(settings)
    }
}

fn count<'de, D: Deserializer<'de>>(from: D) -> Result<u32, D::Error> {
    let number = toml::Value::deserialize(from)?.as_integer().and_then(|number| u32::try_from(number).ok());
    let number = number.filter(|number| (1..=MAX_IDS).contains(number));
    number.ok_or_else(|| D::Error::custom(format!("a size is a number from 1 to {MAX_IDS}, without quotes")))
}

fn ranges<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<IdRange<Uids, Inside>>, D::Error> {
    let texts = Vec::<String>::deserialize(from);
    let texts = texts.map_err(|_| D::Error::custom("`ids` is a list such as [\"1000000:5000\"]"))?;
    texts.iter().map(|text| text.parse().map_err(D::Error::custom)).collect()
}

fn absolute<'de, D: Deserializer<'de>>(from: D) -> Result<PathBuf, D::Error> {
    let path = Some(PathBuf::deserialize(from)?).filter(|path| path.is_absolute());
    path.ok_or_else(|| D::Error::custom("a directory's path must start with /"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_as_windows_saves_it_is_read_and_what_it_leaves_out_has_its_default() {
        let settings =
            Settings::parse(b"\xef\xbb\xbfmax_size = 1_000_000\r\nids = [\"5000000:10\"] # LDAP\r\n").unwrap();
        let ids = vec![IdRange::constant(5_000_000, 10)];
        assert_eq!(settings, Settings { max_size: 1_000_000, ids, ..Settings::default() });
        assert_eq!(Settings::parse(b"").unwrap().size, 262_144);
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, cause) in [
            ("\nmax-size = 5", "oci.toml:2: unknown field `max-size`"),
            ("size = 0", "oci.toml:1: a size is a number from 1"),
            ("size = 1\nmax_size = \"65536\"", "oci.toml:2: a size is a number"),
            ("ids = \"1:2\"", "`ids` is a list"),
            ("ids = [\"1-2\"]", "START:COUNT"),
            ("kubelet_dir = \"kubelet\"", "oci.toml:1: a directory's path must start with /"),
            ("[oci]\nsize = 5", "unknown field `oci`"),
            ("needs_host = 'runc'", "oci.toml:1: unknown variant `runc`, expected `refuse` or `crun`"),
            ("version = 2", "format version 2"),
        ] {
            let message = Settings::parse(text.as_bytes()).unwrap_err().to_string();
            assert!(message.contains(cause), "{text}: {message}");
        }
    }
}
