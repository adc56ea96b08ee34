//! The files that the kernel knows the view to have, each held by a descriptor.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{FileType, Statx};
use rustix::io::{Errno, Result};

pub(crate) const ROOT: u64 = 1;

/// What makes two lookups the same node. The kernel drops a name whose node changes, with all that is mounted on it.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Identity {
    mount: u64,
    inode: u64,
    kind: u32,
    /// The parent's node and the name, unless it is a directory. Two hard links in a lower layer have one inode
    /// number, and yet a write to one does not reach the other.
    link: Option<(u64, OsString)>,
}

struct Node {
    file: Arc<OwnedFd>,
    identity: Identity,
    lookups: u64,
}

pub(crate) struct Nodes {
    root: Arc<OwnedFd>,
    by_number: HashMap<u64, Node>,
    by_identity: HashMap<Identity, u64>,
    last: u64,
}

impl Nodes {
    pub(crate) fn new(root: OwnedFd) -> Self {
        Self { root: root.into(), by_number: HashMap::new(), by_identity: HashMap::new(), last: ROOT }
    }

    pub(crate) fn get(&self, number: u64) -> Result<Arc<OwnedFd>> {
        let file = if number == ROOT { Some(&self.root) } else { self.by_number.get(&number).map(|node| &node.file) };
        file.cloned().ok_or(Errno::STALE)
    }

    /// Counts a lookup that has found `file`, and returns its node.
    pub(crate) fn remember(&mut self, parent: u64, name: &OsStr, file: OwnedFd, status: &Statx) -> u64 {
        let kind = FileType::from_raw_mode(status.stx_mode.into());
        let link = (kind != FileType::Directory).then(|| (parent, name.to_owned()));
        let identity = Identity { mount: status.stx_mnt_id, inode: status.stx_ino, kind: kind.as_raw_mode(), link };
        let number = *self.by_identity.entry(identity.clone()).or_insert(self.last + 1);
        self.last = self.last.max(number);
        let lookups = self.by_number.get(&number).map_or(0, |node| node.lookups) + 1;
        self.by_number.insert(number, Node { file: file.into(), identity, lookups });
        number
    }

    /// Returns whether that has freed much memory.
    pub(crate) fn forget(&mut self, number: u64, lookups: u64) -> bool {
        let Some(node) = self.by_number.get_mut(&number) else { return false };
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups == 0 {
            self.by_identity.remove(&node.identity);
            self.by_number.remove(&number);
        }
        let is_sparse = self.by_number.capacity() > 8 * self.by_number.len().max(16);
        if is_sparse {
            self.by_number.shrink_to_fit();
            self.by_identity.shrink_to_fit();
        }
        is_sparse
    }
}
