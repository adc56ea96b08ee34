//! Maps in JSON: LXD's array, bare or as `lxc config show` quotes it, and an OCI `config.json`.

use std::collections::BTreeMap;

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::{Place, Remark, WrittenMap};
use crate::{Kind, Printable, lxd, text};

/// The keys under which LXD and Incus keep a container's map. The first that holds one is taken.
const LXD_KEYS: [&str; 3] = ["volatile.idmap.current", "volatile.idmap.next", "volatile.last_state.idmap"];

/// The two lists, which stand in a config's `linux` or by themselves.
#[derive(Deserialize, Serialize)]
pub(super) struct Oci<T> {
    #[serde(rename = "uidMappings", alias = "UIDMappings")]
    pub(super) uids: Option<Vec<T>>,
    #[serde(rename = "gidMappings", alias = "GIDMappings")]
    pub(super) gids: Option<Vec<T>>,
    #[serde(skip_serializing)]
    pub(super) linux: Option<Box<Self>>,
}

#[derive(Deserialize, Serialize)]
pub(super) struct OciExtent {
    #[serde(rename = "containerID")]
    pub(super) inside: u64,
    #[serde(rename = "hostID")]
    pub(super) outside: u64,
    pub(super) size: u64,
}

impl<T> Oci<T> {
    fn into_extents(self) -> impl Iterator<Item = (Kind, T)> {
        let Self { uids, gids, .. } = if let Some(linux) = self.linux { *linux } else { self };
        let of = |kind, list: Option<Vec<T>>| list.into_iter().flatten().map(move |extent| (kind, extent));
        of(Kind::Uid, uids).chain(of(Kind::Gid, gids))
    }
}

/// An object whose keys are slices of the text, and so tell where it stands.
type Located<'a> = BTreeMap<&'a str, IgnoredAny>;

pub(super) fn is_json(text: &str) -> bool {
    let Some((_, line)) = text::lines(text).next() else { return false };
    let line = line.trim_start_matches(['\'', '"']);
    // Not a section of a Proxmox config.
    let is_array = |rest: &str| !rest.starts_with(char::is_alphanumeric);
    line.starts_with('{') || line.strip_prefix('[').is_some_and(is_array)
}

pub(super) fn read(map: &mut WrittenMap, text: &str) -> Result<(), Remark> {
    let first = text::lines(text).next().map_or(1, |(number, _)| number);
    read_value(map, from_line(text, first), first)
}

pub(super) fn is_lxd_config(text: &str) -> bool {
    text::lines(text).any(|(_, line)| LXD_KEYS.iter().any(|key| line.starts_with(key)))
}

/// Reads the YAML of `lxc config show`, or some of its lines.
pub(super) fn read_lxd_config(map: &mut WrittenMap, text: &str) -> Result<(), Remark> {
    let mut found = Vec::new();
    for key in LXD_KEYS {
        let Some((number, _)) = text::lines(text).find(|(_, line)| line.starts_with(key)) else { continue };
        let (_, rest) = from_line(text, number).split_once(key).unwrap_or_default();
        let mut one = WrittenMap { place: map.place.clone(), ..WrittenMap::default() };
        read_value(&mut one, yaml_scalar(rest.trim_start_matches([':', '=', ' ', '\t'])), number)?;
        found.extend((!one.extents.is_empty()).then_some((key, number, one)));
    }
    let Some(((chosen_key, _, chosen), others)) = found.split_first() else { return Ok(()) };
    map.extents = chosen.extents.clone();
    for (key, number, _) in others.iter().filter(|(.., other)| other.maps().ok() != chosen.maps().ok()) {
        let remark =
            map.place.at(*number).remark("lxd", format_args!("{key} differs from {chosen_key}, which is used"));
        map.warnings.push(remark.help(format_args!("to use it, pipe `lxc config get NAME {key}` to `@-`")));
    }
    Ok(())
}

/// `text` from the start of line `number`.
fn from_line(text: &str, number: usize) -> &str {
    text.splitn(number, '\n').last().unwrap_or_default()
}

/// The value at the start of `rest`, with its quotes. Only one in single quotes is ever folded over lines.
fn yaml_scalar(rest: &str) -> &str {
    match rest.strip_prefix('\'').and_then(|inner| inner.find('\'')) {
        Some(length) => &rest[..length + 2],
        None => rest.lines().next().unwrap_or_default(),
    }
}

/// `value` starts on line `first` of the file.
fn read_value(map: &mut WrittenMap, value: &str, first: usize) -> Result<(), Remark> {
    let value = value.trim_matches(text::is_blank);
    let quoted = |quote| value.strip_prefix(quote)?.strip_suffix(quote);
    // Not every pair of double quotes comes with escapes inside.
    let unescaped = serde_json::from_str::<String>(value).ok();
    let json = unescaped.as_deref().or(quoted('\'')).or(quoted('"')).unwrap_or(value);
    let json = Json { text: json, first, place: map.place.clone(), has_lines: unescaped.is_none() };
    if json.text.starts_with('{') { json.read_oci(map) } else { json.read_lxd(map) }
}

struct Json<'a> {
    text: &'a str,
    /// The line on which it starts.
    first: usize,
    /// Whether its newlines are the file's.
    has_lines: bool,
    place: Place,
}

impl<'a> Json<'a> {
    fn read_lxd(&self, map: &mut WrittenMap) -> Result<(), Remark> {
        let entries: Vec<lxd::Entry> = self.parse("LXD's idmap JSON")?;
        let objects: Vec<Located<'_>> = serde_json::from_str(self.text).unwrap_or_default();
        for (number, (entry, place)) in (1..).zip(entries.iter().zip(self.places(objects.into_iter()))) {
            let (kinds, numbers) = entry.parts();
            if kinds.is_empty() {
                return Err(place.remark("syntax", format_args!("entry {number} sets neither Isuid nor Isgid")));
            }
            map.push(kinds, numbers, &place);
        }
        Ok(())
    }

    fn read_oci(&self, map: &mut WrittenMap) -> Result<(), Remark> {
        let config: Oci<OciExtent> = self.parse("an OCI config")?;
        let objects = serde_json::from_str::<Oci<Located<'_>>>(self.text).into_iter().flat_map(Oci::into_extents);
        for ((kind, extent), place) in config.into_extents().zip(self.places(objects.map(|(_, object)| object))) {
            map.push(&[kind], [extent.inside, extent.outside, extent.size], &place);
        }
        if map.extents.is_empty() {
            let remark = self.place.remark("no-map", "the config has no linux.uidMappings or linux.gidMappings");
            return Err(remark.help("a container without a user namespace has the map `host`"));
        }
        Ok(())
    }

    fn parse<T: Deserialize<'a>>(&self, what: &str) -> Result<T, Remark> {
        serde_json::from_str(self.text).map_err(|error| {
            let message = error.to_string();
            let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
            let message = format_args!("not {what}: {}", Printable::short(cause));
            self.line(error.line().saturating_sub(1)).remark("syntax", message)
        })
    }

    /// The place of each object, and then of the whole text without end.
    fn places(&self, objects: impl Iterator<Item = Located<'a>>) -> impl Iterator<Item = Place> {
        let newlines: Vec<_> = memchr::memchr_iter(b'\n', self.text.as_bytes()).collect();
        let offset = |key: &&str| key.as_ptr().addr() - self.text.as_ptr().addr();
        let offsets = objects.map(move |object| object.keys().map(offset).min().unwrap_or(0));
        let places = offsets.map(move |offset| self.line(newlines.partition_point(|&at| at < offset)));
        places.chain(std::iter::repeat(self.place.clone()))
    }

    fn line(&self, newlines_before: usize) -> Place {
        self.place.at(self.first + if self.has_lines { newlines_before } else { 0 })
    }
}
