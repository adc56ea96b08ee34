//! The files that the kernel knows a volume to have. No I/O.
//!
//! A directory is held by a descriptor, and any other file by its name: NFS keeps a file that is held as `.nfsXXXX`
//! when somebody deletes it, and its directory can then not be removed.

use std::collections::HashMap;
use std::ffi::CStr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Instant;

use rustix::fs::{FileType, Statx};
use rustix::io::{Errno, Result};

use crate::opening::{Backing, Opened};

pub(crate) const ROOT: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    device: (u32, u32),
    inode: u64,
    kind: u32,
}

impl Identity {
    pub(crate) fn of(status: &Statx) -> Self {
        let kind = FileType::from_raw_mode(status.stx_mode.into()).as_raw_mode();
        Self { device: (status.stx_dev_major, status.stx_dev_minor), inode: status.stx_ino, kind }
    }

    pub(crate) fn kind(self) -> FileType {
        FileType::from_raw_mode(self.kind)
    }
}

/// A directory's node, and a name in it. Each hard link has a node of its own, since on an overlay a write to one need
/// not reach another.
pub(crate) type Place = (u64, Arc<CStr>);

#[derive(Default)]
pub(crate) struct Node {
    /// The root has neither.
    pub(crate) identity: Option<Identity>,
    pub(crate) place: Option<Place>,
    pub(crate) held: Option<Arc<OwnedFd>>,
    /// As it was last seen.
    pub(crate) mode: u16,
    /// Whether a mount lies on or below it, which the kernel would drop with its name.
    pub(crate) bears_mount: bool,
    /// Until when the kernel may reach it without asking.
    pub(crate) trusted_until: Option<Instant>,
    pub(crate) opened: Vec<Arc<Opened>>,
    pub(crate) backing: Option<Backing>,
    lookups: u64,
}

pub(crate) struct Nodes {
    by_number: HashMap<u64, Node>,
    by_place: HashMap<Place, u64>,
    /// A directory keeps its node wherever somebody moves it, and with it the mounts and processes in it.
    directories: HashMap<Identity, u64>,
    last: u64,
}

impl Nodes {
    pub(crate) fn new(root: OwnedFd) -> Self {
        let root = Node { held: Some(root.into()), bears_mount: true, ..Node::default() };
        Self { by_number: [(ROOT, root)].into(), by_place: HashMap::new(), directories: HashMap::new(), last: ROOT }
    }

    pub(crate) fn get(&mut self, number: u64) -> Result<&mut Node> {
        self.by_number.get_mut(&number).ok_or(Errno::STALE)
    }

    pub(crate) fn at(&self, place: &Place) -> Option<&Node> {
        self.by_number.get(self.by_place.get(place)?)
    }

    /// Counts a lookup that has found `identity` at `place`.
    pub(crate) fn remember(&mut self, place: Place, identity: Identity) -> (u64, &mut Node) {
        let is_directory = identity.kind().is_dir();
        let known = match is_directory {
            true => self.directories.get(&identity),
            false => self.by_place.get(&place).filter(|it| self.by_number[it].identity == Some(identity)),
        };
        let number = known.copied().unwrap_or(self.last + 1);
        self.last = self.last.max(number);
        if is_directory {
            self.directories.insert(identity, number);
        }
        if known_elsewhere(self.by_number.get(&number), &place) {
            self.retire(number);
        }
        self.by_place.insert(place.clone(), number);
        let node = self.by_number.entry(number).or_default();
        node.identity = Some(identity);
        node.place = Some(place);
        node.lookups += 1;
        (number, node)
    }

    /// The next lookup of this file's name gets a new node.
    pub(crate) fn retire(&mut self, number: u64) {
        let place = self.by_number.get(&number).and_then(|node| node.place.as_ref());
        if let Some(place) = place.filter(|place| self.by_place.get(place) == Some(&number)) {
            self.by_place.remove(place);
        }
    }

    /// Returns what was there.
    pub(crate) fn vacate(&mut self, place: &Place) -> Option<Identity> {
        self.by_number.get(&self.by_place.remove(place)?)?.identity
    }

    pub(crate) fn rename(&mut self, from: Place, to: Place, is_exchange: bool) {
        let moved = self.by_place.remove(&from);
        let replaced = self.by_place.remove(&to).filter(|_| is_exchange);
        for (number, place) in moved.map(|it| (it, to)).into_iter().chain(replaced.map(|it| (it, from))) {
            self.by_number.entry(number).and_modify(|node| node.place = Some(place.clone()));
            self.by_place.insert(place, number);
        }
    }

    /// Returns a node that has gone, since closing its descriptor can wait for a server.
    pub(crate) fn forget(&mut self, number: u64, lookups: u64) -> Option<Node> {
        let node = self.by_number.get_mut(&number).filter(|_| number != ROOT)?;
        node.lookups = node.lookups.saturating_sub(lookups);
        if node.lookups > 0 {
            return None;
        }
        if let Some(identity) = node.identity {
            self.directories.remove(&identity);
        }
        self.retire(number);
        let gone = self.by_number.remove(&number);
        if self.by_number.capacity() > 8 * self.by_number.len().max(128) {
            self.by_number.shrink_to_fit();
            self.by_place.shrink_to_fit();
            self.directories.shrink_to_fit();
        }
        gone
    }
}

fn known_elsewhere(node: Option<&Node>, place: &Place) -> bool {
    node.is_some_and(|node| node.place.as_ref() != Some(place))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes() -> Nodes {
        Nodes::new(std::fs::File::open("/").unwrap().into())
    }

    fn see(nodes: &mut Nodes, name: &CStr, inode: u64, kind: FileType) -> u64 {
        nodes.remember((ROOT, name.into()), Identity { device: (0, 1), inode, kind: kind.as_raw_mode() }).0
    }

    #[test]
    fn a_file_keeps_its_node_through_a_rename_and_loses_it_when_replaced() {
        let mut nodes = nodes();
        let first = see(&mut nodes, c"a", 7, FileType::RegularFile);
        assert_ne!(see(&mut nodes, c"link", 7, FileType::RegularFile), first);
        nodes.rename((ROOT, c"a".into()), (ROOT, c"b".into()), false);
        assert_eq!(see(&mut nodes, c"b", 7, FileType::RegularFile), first);
        let second = see(&mut nodes, c"b", 8, FileType::RegularFile);
        assert!(second != first && nodes.forget(first, 1).is_none() && nodes.forget(first, 1).is_some());
        assert_eq!(see(&mut nodes, c"b", 8, FileType::RegularFile), second);
    }

    #[test]
    fn a_directory_keeps_its_node_wherever_it_is_found() {
        let mut nodes = nodes();
        let first = see(&mut nodes, c"a", 7, FileType::Directory);
        assert_eq!(see(&mut nodes, c"b", 7, FileType::Directory), first);
        nodes.forget(first, 2);
        assert!(nodes.by_place.is_empty() && nodes.directories.is_empty());
    }
}
