//! Printing maps for other tools.

use std::str::FromStr;

use super::json::{Oci, OciExtent};
use super::{WrittenExtent, WrittenMap};
use crate::{Kind, Maps, lxd};

/// A tool's way of writing both maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Lines of `lxc.idmap = u 0 100000 65536`, which Proxmox takes too.
    Lxc,
    /// One line of `--uidmap 0:100000:65536 --gidmap 0:100000:65536`.
    Podman,
    /// The JSON of LXD and Incus.
    Lxd,
    /// `uidMappings` and `gidMappings`, for the `linux` object of a `config.json`.
    Oci,
}

impl Format {
    /// Every format, with the name that it is parsed from.
    pub const NAMED: &[(&str, Self)] =
        &[("lxc", Self::Lxc), ("podman", Self::Podman), ("lxd", Self::Lxd), ("oci", Self::Oci)];

    /// Whole lines, with the uids first and each kind by inside id.
    pub fn print(self, maps: &Maps) -> String {
        let extents = WrittenMap::from(maps).extents;
        let each = |text: fn(Kind, [u64; 3]) -> String| extents.iter().map(move |it| text(it.kind, it.numbers));
        let json = |json: serde_json::Result<String>| json.expect("numbers and fixed keys always serialize") + "\n";
        match self {
            Self::Lxc => each(|kind, [a, b, count]| format!("lxc.idmap = {kind:.1} {a} {b} {count}\n")).collect(),
            Self::Podman => {
                Vec::from_iter(each(|kind, [a, b, count]| format!("--{kind}map {a}:{b}:{count}"))).join(" ") + "\n"
            }
            Self::Lxd => json(serde_json::to_string(&lxd::entries(maps))),
            Self::Oci => {
                let oci =
                    |&WrittenExtent { numbers: [inside, outside, size], .. }: &_| OciExtent { inside, outside, size };
                let of = |kind| Some(extents.iter().filter(|extent| extent.kind == kind).map(oci).collect());
                json(serde_json::to_string(&Oci { uids: of(Kind::Uid), gids: of(Kind::Gid), linux: None }))
            }
        }
    }
}

impl FromStr for Format {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let named = Self::NAMED.iter().find(|(name, _)| text.eq_ignore_ascii_case(name));
        named.map(|(_, format)| *format).ok_or("expected `lxc`, `podman`, `lxd` or `oci`")
    }
}
