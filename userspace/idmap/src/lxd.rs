//! The JSON in which LXD and Incus keep a container's maps, as in `volatile.idmap.current`.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{Extent, IdKind, IdMap, Kind, MapError, Maps, Printable, RangeError, text};

/// Why text is not LXD's idmap JSON.
#[derive(Debug, thiserror::Error)]
pub enum LxdError {
    /// It is not an array of such objects.
    #[error(
        "not LXD's idmap JSON: {}\n  \
         help: `isons range export NAME` and `lxc config get NAME volatile.idmap.current` print it",
        Printable::new(.0)
    )]
    Syntax(String),
    /// This entry, counted from 1, is for neither uids nor gids.
    #[error("entry {0} sets neither Isuid nor Isgid")]
    NoKind(usize),
    /// This entry's numbers make no range.
    #[error("entry {0}: {1}")]
    Range(usize, RangeError),
    /// The entries of one kind make no map.
    #[error("among the {0} entries, {1}")]
    Map(Kind, MapError),
}

/// One element of the JSON array.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Entry {
    // Go matches keys in any letter case, and the Go fields have been spelled in two ways.
    #[serde(default, alias = "isuid", alias = "IsUID")]
    isuid: bool,
    #[serde(default, alias = "isgid", alias = "IsGID")]
    isgid: bool,
    #[serde(alias = "hostid", alias = "HostID")]
    hostid: u64,
    #[serde(alias = "nsid", alias = "NSID")]
    nsid: u64,
    #[serde(alias = "maprange", alias = "MapRange")]
    maprange: u64,
}

impl Entry {
    /// The kinds that it is for, and the columns of its extent.
    pub(crate) fn parts(&self) -> (&'static [Kind], [u64; 3]) {
        let kinds = &[Kind::Uid, Kind::Gid][usize::from(!self.isuid)..1 + usize::from(self.isgid)];
        (kinds, [self.nsid, self.hostid, self.maprange])
    }
}

/// The array for `maps`: the uid extents, then the gid extents.
pub fn entries(maps: &Maps) -> Vec<Entry> {
    fn of<K: IdKind>(map: &IdMap<K>) -> impl Iterator<Item = Entry> {
        map.extents().iter().map(|extent| Entry {
            isuid: K::KIND == Kind::Uid,
            isgid: K::KIND == Kind::Gid,
            hostid: extent.outside().start().get().into(),
            nsid: extent.inside().start().get().into(),
            maprange: extent.count().into(),
        })
    }
    of(&maps.uid).chain(of(&maps.gid)).collect()
}

/// Reads the array. LXD writes `[]` for a privileged container, which gives two empty maps. An entry
/// that is given twice counts once.
pub fn parse(bytes: impl AsRef<[u8]>) -> Result<Maps, LxdError> {
    let text = text::decode(bytes.as_ref());
    let entries: Vec<Entry> = serde_json::from_str(text.trim_end_matches(text::is_blank))
        .map_err(|error| LxdError::Syntax(error.to_string()))?;
    let mut numbered = (1..).zip(&entries);
    if let Some((number, _)) = numbered.find(|(_, entry)| !entry.isuid && !entry.isgid) {
        return Err(LxdError::NoKind(number));
    }
    Ok(Maps { uid: map_of(&entries, |entry| entry.isuid)?, gid: map_of(&entries, |entry| entry.isgid)? })
}

fn map_of<K: IdKind>(entries: &[Entry], wanted: fn(&Entry) -> bool) -> Result<IdMap<K>, LxdError> {
    let entries = (1..).zip(entries).filter(|(_, entry)| wanted(entry));
    let extents = entries.map(|(number, entry)| {
        Extent::from_wide(entry.nsid, entry.hostid, entry.maprange).map_err(|error| LxdError::Range(number, error))
    });
    IdMap::new(extents.collect::<Result<BTreeSet<_>, _>>()?).map_err(|error| LxdError::Map(K::KIND, error))
}
