//! Everything about an inode that names an id, or that a change of owner destroys.

use std::ffi::CStr;
use std::os::fd::BorrowedFd;

use isons_idmap::Kind;
use isons_sys::inode::{FdLink, Stat, WorkingDirectory};
use nix::errno::Errno;
use nix::fcntl::AtFlags;
use nix::libc::{S_IFLNK, S_IFMT, S_ISGID, S_ISUID};
use nix::unistd::fchownat;

const XATTRS: [&CStr; 3] = [c"system.posix_acl_access", c"system.posix_acl_default", c"security.capability"];

/// An ACL is a version, then entries of a tag, permissions and an id.
const ACL_VERSION: [u8; 4] = 2u32.to_le_bytes();
const ACL_USER: u8 = 2;
const ACL_GROUP: u8 = 8;

/// The highest byte of the first word is the revision. Revision 3 is revision 2 and a root id.
const CAPABILITY_REVISION: usize = 3;
const CAPABILITY_V2_LENGTH: usize = 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Ownership {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) mode: u32,
    /// The values of [`XATTRS`], empty where the inode has none.
    pub(crate) xattrs: [Vec<u8>; 3],
}

impl Ownership {
    pub(crate) fn read(file: BorrowedFd<'_>, stat: &Stat) -> nix::Result<Self> {
        let mut xattrs: [Vec<u8>; 3] = Default::default();
        if stat.mode & S_IFMT != S_IFLNK {
            let link = FdLink::new(file);
            for present in link.xattr_names()?.split_inclusive(|&byte| byte == 0) {
                if let Some(which) = XATTRS.iter().position(|name| name.to_bytes_with_nul() == present) {
                    xattrs[which] = link.xattr(XATTRS[which])?;
                }
            }
        }
        Ok(Self { xattrs, ..Self::without_attributes(stat) })
    }

    /// Quick for the many files that have no attribute. `None` for any other, which needs [`Self::read`].
    pub(crate) fn of_entry(directory: Option<&WorkingDirectory>, name: &CStr, stat: &Stat) -> Option<Self> {
        directory?.lacks_xattrs(name, &XATTRS).then(|| Self::without_attributes(stat))
    }

    pub(crate) fn without_attributes(stat: &Stat) -> Self {
        Self { uid: stat.uid, gid: stat.gid, mode: stat.mode, xattrs: Default::default() }
    }

    /// Whether a change of owner is all that it needs.
    pub(crate) fn is_plain(&self) -> bool {
        self.mode & (S_ISUID | S_ISGID) == 0 && self.xattrs.iter().all(Vec::is_empty)
    }

    /// Passes over an attribute of unknown form.
    pub(crate) fn for_each_id(&self, mut visit: impl FnMut(Kind, u32)) {
        let _ = self.shifted(|kind, id| {
            visit(kind, id);
            id
        });
    }

    /// The uid that is root wherever its capabilities count, if it has any.
    pub(crate) fn capability_root(&self) -> Option<u32> {
        let mut root = None;
        shift_capability(&self.xattrs[2], &mut |_, id| *root.insert(id));
        root
    }

    /// The same with each id passed through `shift`. EINVAL for an attribute of unknown form.
    pub(crate) fn shifted(&self, mut shift: impl FnMut(Kind, u32) -> u32) -> nix::Result<Self> {
        let [access, default, capability] = &self.xattrs;
        Ok(Self {
            uid: shift(Kind::Uid, self.uid),
            gid: shift(Kind::Gid, self.gid),
            mode: self.mode,
            xattrs: [
                shift_acl(access, &mut shift).ok_or(Errno::EINVAL)?,
                shift_acl(default, &mut shift).ok_or(Errno::EINVAL)?,
                shift_capability(capability, &mut shift).ok_or(Errno::EINVAL)?,
            ],
        })
    }

    /// Makes this the file's ownership, from `old` or from any point on the way.
    pub(crate) fn write(&self, file: BorrowedFd<'_>, old: &Self) -> nix::Result<()> {
        let new_owner = (self.uid, self.gid) != (old.uid, old.gid);
        if new_owner {
            fchownat(file, "", Some(self.uid.into()), Some(self.gid.into()), AtFlags::AT_EMPTY_PATH)?;
            // A change of owner clears the set-id bits and the capabilities.
            if self.mode & (S_ISUID | S_ISGID) != 0 {
                FdLink::new(file).set_mode(self.mode)?;
            }
        }
        let destroyed = [false, false, new_owner];
        for (which, value) in self.xattrs.iter().enumerate() {
            if !value.is_empty() && (destroyed[which] || *value != old.xattrs[which]) {
                FdLink::new(file).set_xattr(XATTRS[which], value)?;
            }
        }
        Ok(())
    }
}

fn shift_acl(acl: &[u8], shift: &mut impl FnMut(Kind, u32) -> u32) -> Option<Vec<u8>> {
    if acl.is_empty() {
        return Some(Vec::new());
    }
    let (entries, []) = acl.strip_prefix(&ACL_VERSION)?.as_chunks::<8>() else { return None };
    let id = |&[.., a, b, c, d]: &[u8; 8]| u32::from_le_bytes([a, b, c, d]);
    let mut entries = entries.to_vec();
    for entry in &mut entries {
        let kind = match entry[0] {
            ACL_USER => Kind::Uid,
            ACL_GROUP => Kind::Gid,
            _ => continue,
        };
        let new = shift(kind, id(entry));
        entry[4..].copy_from_slice(&new.to_le_bytes());
    }
    // libacl keeps the entries of each tag in order of id.
    entries.sort_by_key(|entry| (entry[0], id(entry)));
    Some([&ACL_VERSION, entries.as_flattened()].concat())
}

fn shift_capability(value: &[u8], shift: &mut impl FnMut(Kind, u32) -> u32) -> Option<Vec<u8>> {
    if value.is_empty() {
        return Some(Vec::new());
    }
    let (sets, root) = value.split_at_checked(CAPABILITY_V2_LENGTH)?;
    let root = match (sets[CAPABILITY_REVISION], root) {
        (2, []) => 0,
        (3, &[a, b, c, d]) => u32::from_le_bytes([a, b, c, d]),
        _ => return None,
    };
    let mut value = sets.to_vec();
    match shift(Kind::Uid, root) {
        0 => value[CAPABILITY_REVISION] = 2,
        root => {
            value[CAPABILITY_REVISION] = 3;
            value.extend(root.to_le_bytes());
        }
    }
    Some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn acl(entries: &[(u8, u32)]) -> Vec<u8> {
        let entries = entries.iter().flat_map(|&(tag, id)| [[tag, 0, 7, 0], id.to_le_bytes()]);
        std::iter::once(ACL_VERSION).chain(entries).flatten().collect()
    }

    #[test]
    fn only_named_acl_entries_move_and_they_stay_in_order() {
        let before = acl(&[(1, u32::MAX), (ACL_USER, 1), (ACL_USER, 2), (ACL_GROUP, 1), (32, u32::MAX)]);
        let mut shift = |kind, id| if kind == Kind::Uid { 100 - id } else { 200 + id };
        let after = acl(&[(1, u32::MAX), (ACL_USER, 98), (ACL_USER, 99), (ACL_GROUP, 201), (32, u32::MAX)]);
        assert_eq!(shift_acl(&before, &mut shift), Some(after));
    }

    #[test]
    fn a_capability_gains_a_root_id_away_from_the_host_and_loses_it_on_return() {
        let mut host = vec![1, 0, 0, 2, 0, 0x20];
        host.resize(CAPABILITY_V2_LENGTH, 0);
        let away = shift_capability(&host, &mut |_, id| id + 100_000).unwrap();
        assert_eq!((away[3], &away[20..]), (3, &100_000u32.to_le_bytes()[..]));
        assert_eq!(shift_capability(&away, &mut |_, id| id - 100_000), Some(host));
    }

    #[test]
    fn an_attribute_of_unknown_form_is_refused() {
        for value in [&[2, 0, 0, 0, 1][..], &[9; 12], &[9; 20], &[3; 23]] {
            assert_eq!(shift_acl(value, &mut |_, id| id), None);
            assert_eq!(shift_capability(value, &mut |_, id| id), None);
        }
    }
}
