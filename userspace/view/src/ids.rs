//! Turning host ids into those inside and back, in owners and in the attributes that hold ids. No I/O.

use std::borrow::Cow;
use std::ffi::OsStr;

use isons_idmap::{Id, IdKind, IdMap, Kind, Maps};
use rustix::io::{Errno, Result};

const OVERFLOW_ID: u32 = 65_534;

const CAPABILITIES: &str = "security.capability";
const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];

/// An ACL is a version and then entries, each a tag, permissions and an id.
const ACL_HEADER: usize = 4;
const ACL_USER: u8 = 2;
const ACL_GROUP: u8 = 8;

/// File capabilities of revision 2 have this many bytes. Revision 3 adds the uid of the root that they are for.
const CAPABILITY_BYTES: usize = 20;
const REVISION_AT: usize = 3;

/// Without maps, the server is inside and has nothing to translate.
pub(crate) struct Ids(Option<Maps>);

impl Ids {
    pub(crate) fn new(maps: Option<Maps>) -> Self {
        Self(maps)
    }

    /// The host's uid and gid for root inside.
    pub(crate) fn root(&self) -> Option<(u32, u32)> {
        self.to_host(Kind::Uid, 0).ok().zip(self.to_host(Kind::Gid, 0).ok())
    }

    /// Whether the server sees `id` in place of one that is stored, but that the container lacks.
    pub(crate) fn is_lost(&self, id: u32) -> bool {
        self.0.is_some() && id == OVERFLOW_ID
    }

    pub(crate) fn to_plain(&self, kind: Kind, id: u32) -> u32 {
        fn inside<K: IdKind>(map: &IdMap<K>, id: u32) -> u32 {
            map.to_inside(Id::new(id)).map_or(id, Id::get)
        }
        let Some(maps) = &self.0 else { return id };
        if kind == Kind::Uid { inside(&maps.uid, id) } else { inside(&maps.gid, id) }
    }

    /// EINVAL for an id that the container lacks, as it would get itself.
    pub(crate) fn to_host(&self, kind: Kind, id: u32) -> Result<u32> {
        fn outside<K: IdKind>(map: &IdMap<K>, id: u32) -> Result<u32> {
            map.to_outside(Id::new(id)).map(Id::get).ok_or(Errno::INVAL)
        }
        let Some(maps) = &self.0 else { return Ok(id) };
        if kind == Kind::Uid { outside(&maps.uid, id) } else { outside(&maps.gid, id) }
    }

    pub(crate) fn attribute_to_plain<'a>(&self, name: &OsStr, value: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        translate(name, value, |kind, id| Ok(self.to_plain(kind, id)))
    }

    pub(crate) fn attribute_to_host<'a>(&self, name: &OsStr, value: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        translate(name, value, |kind, id| self.to_host(kind, id))
    }
}

fn translate<'a>(name: &OsStr, value: &'a [u8], convert: impl Fn(Kind, u32) -> Result<u32>) -> Result<Cow<'a, [u8]>> {
    if name == CAPABILITIES {
        let (sets, root) = value.split_at_checked(CAPABILITY_BYTES).ok_or(Errno::INVAL)?;
        let root = convert(Kind::Uid, root.try_into().map_or(0, u32::from_le_bytes))?;
        let mut value = sets.to_vec();
        value[REVISION_AT] = if root == 0 { 2 } else { 3 };
        value.extend((root != 0).then(|| root.to_le_bytes()).into_iter().flatten());
        return Ok(value.into());
    }
    if !ACLS.iter().any(|acl| name == *acl) {
        return Ok(value.into());
    }
    let mut value = value.to_vec();
    for [tag, _, _, _, id @ ..] in value.get_mut(ACL_HEADER..).unwrap_or_default().as_chunks_mut::<8>().0 {
        let kind = match *tag {
            ACL_USER => Kind::Uid,
            ACL_GROUP => Kind::Gid,
            _ => continue,
        };
        *id = convert(kind, u32::from_le_bytes(*id))?.to_le_bytes();
    }
    Ok(value.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids() -> Ids {
        Ids::new(Some(Maps { uid: IdMap::parse("0 1000 100").unwrap(), gid: IdMap::parse("0 2000 100").unwrap() }))
    }

    #[test]
    fn the_hosts_capabilities_become_those_of_root_inside_and_back() {
        let plain = [[1, 0, 0, 2], [0, 32, 0, 0], [0; 4], [0; 4], [0; 4]].concat();
        let stored = ids().attribute_to_host(CAPABILITIES.as_ref(), &plain).unwrap();
        assert_eq!((stored[REVISION_AT], &stored[CAPABILITY_BYTES..]), (3, &1000_u32.to_le_bytes()[..]));
        assert_eq!(ids().attribute_to_plain(CAPABILITIES.as_ref(), &stored).unwrap(), plain);
        assert_eq!(ids().attribute_to_host(CAPABILITIES.as_ref(), &[1]), Err(Errno::INVAL));
    }

    #[test]
    fn only_the_named_entries_of_an_acl_are_translated() {
        let acl = |user: u32, group: u32| {
            let entry = |tag: u8, id: u32| [[tag, 0, 6, 0], id.to_le_bytes()].concat();
            [vec![2, 0, 0, 0], entry(1, u32::MAX), entry(ACL_USER, user), entry(ACL_GROUP, group)].concat()
        };
        let name = ACLS[0].as_ref();
        assert_eq!(ids().attribute_to_host(name, &acl(5, 6)).unwrap(), acl(1005, 2006));
        assert_eq!(ids().attribute_to_plain(name, &acl(1005, 2006)).unwrap(), acl(5, 6));
        assert_eq!(ids().attribute_to_host(name, &acl(100, 6)), Err(Errno::INVAL));
    }
}
