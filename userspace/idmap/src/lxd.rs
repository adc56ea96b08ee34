//! The JSON in which LXD and Incus keep a container's maps, as in `volatile.idmap.current`.

use serde::{Deserialize, Serialize};

use crate::{IdKind, IdMap, Kind, Maps};

/// One element of the JSON array.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(crate) struct Entry {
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
pub(crate) fn entries(maps: &Maps) -> Vec<Entry> {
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
