//! How to relay each kind of file system. No I/O.

use std::ffi::{OsStr, OsString};

use isons_sys::mount_table::Entry;
use zerocopy::{Immutable, IntoBytes, TryFromBytes};

/// A server elsewhere decides who may do what, and the modes that it shows need not say so.
const REMOTE: [&str; 13] =
    ["nfs", "nfs4", "cifs", "smb3", "9p", "afs", "coda", "ceph", "lustre", "gpfs", "beegfs", "pvfs2", "vboxsf"];

const NO_ATTRIBUTE_CACHE: [&str; 2] = ["noac", "acregmin=0"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Immutable, IntoBytes, TryFromBytes)]
#[repr(C)]
pub(crate) struct Profile {
    /// Whether modes and ACLs tell who may do what, so that the kernel can check them for the relay's mount too. It
    /// has no ACLs on that mount otherwise.
    pub(crate) follows_modes: bool,
    /// Whether each open file is one to a server too, which knows it by its opener.
    pub(crate) has_server: bool,
    /// Whether it takes that to be the thread, and not the open file's credentials as NFS does. Such a server may also
    /// keep data apart for each open file.
    pub(crate) asks_the_thread: bool,
    /// Whether it compares all of a caller's ids with its mounter's.
    pub(crate) is_private: bool,
    /// Whether it may itself lie on another, which leaves no room for an overlay on top of the relay.
    pub(crate) is_stacked: bool,
    /// Whether its own attributes may be seconds old.
    pub(crate) caches_attributes: bool,
}

impl Profile {
    pub(crate) fn of(fs_type: &OsStr, options: &[OsString]) -> Self {
        let has = |option: &str| options.iter().any(|it| it == option);
        let is_fuse = fs_type.as_encoded_bytes().starts_with(b"fuse") || fs_type == "virtiofs";
        // A view stands in for an overlay, and checks nothing for the host's root.
        let is_checked = has("default_permissions") || fs_type == "fuse.isons" || fs_type == "virtiofs";
        let is_remote = REMOTE.iter().any(|name| fs_type == *name);
        let is_nfs = fs_type == "nfs" || fs_type == "nfs4";
        Self {
            follows_modes: if is_fuse { is_checked } else { !is_remote },
            has_server: is_fuse || is_remote,
            asks_the_thread: is_fuse || is_remote && !is_nfs,
            is_private: is_fuse && fs_type != "virtiofs" && !has("allow_other"),
            is_stacked: is_fuse || fs_type == "overlay" || fs_type == "ecryptfs",
            caches_attributes: is_nfs && !NO_ATTRIBUTE_CACHE.into_iter().any(has),
        }
    }
}

/// What the container's mount table shows as the source: the real one, if the kernel takes it as an option.
pub(crate) fn name(entry: &Entry) -> &str {
    entry.source.as_deref().and_then(OsStr::to_str).filter(|name| (1..256).contains(&name.len())).unwrap_or("none")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(fs_type: &str, options: &str) -> Profile {
        Profile::of(fs_type.as_ref(), &options.split(',').map(OsString::from).collect::<Vec<_>>())
    }

    #[test]
    fn modes_are_trusted_only_where_the_file_system_goes_by_them() {
        assert!(of("ramfs", "rw").follows_modes && of("fuse.bindfs", "default_permissions").follows_modes);
        assert!(!of("nfs4", "rw").follows_modes && !of("fuse.sshfs", "allow_other").follows_modes);
        assert!(of("fuse.sshfs", "user_id=0").is_private && !of("fuseblk", "allow_other").is_private);
    }

    #[test]
    fn only_a_mount_that_caches_attributes_lets_the_relay_do_so() {
        assert!(of("nfs", "vers=3").caches_attributes);
        assert!(!of("nfs4", "acregmin=0,acregmax=0").caches_attributes && !of("overlay", "rw").caches_attributes);
    }
}
