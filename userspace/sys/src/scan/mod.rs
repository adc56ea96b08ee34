//! Finds the live user namespaces.
//!
//! The kernel has no list of them, so the scan follows whatever keeps one alive: processes and
//! threads, open descriptors, bind mounts in any mount namespace, namespaces of other kinds, and
//! children. It cannot see one that only a socket, an idmapped mount, an open file's credentials
//! or a descriptor in flight keeps alive.
//!
//! The scan holds a few descriptors at a time, however many namespaces there are.

mod newcomers;
mod search;

use isons_idmap::Maps;

pub use self::newcomers::{Mark, newcomers};
use crate::Result;
use crate::ns::{RawMaps, UserNs};

/// A user namespace at the time of the scan. Ids and pids are the caller's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Namespace {
    /// The number in `user:[INODE]`.
    pub inode: u64,
    /// `None` for the caller's own namespace, where the scan's tree starts.
    pub parent: Option<u64>,
    /// The user who made it.
    pub owner_uid: u32,
    /// Whether it has an id space of its own, for all its ids or for those that its maps leave out.
    pub isolated: bool,
    /// The processes in it, in ascending order.
    pub pids: Vec<u32>,
    /// The caller's ids that it maps. Empty until written, and where all its ids are isolated.
    /// For the caller's own namespace, the outside ids are its parent's.
    pub maps: Maps,
    /// The maps as the kernel prints them.
    pub raw_maps: RawMaps,
}

impl Namespace {
    /// Whether it is isolated, and has no maps to write.
    pub fn is_wholly_isolated(&self) -> bool {
        self.isolated && self.raw_maps.is_whole()
    }

    fn of(namespace: &UserNs, parent: Option<u64>, raw_maps: RawMaps) -> Result<Self> {
        Ok(Self {
            inode: namespace.inode(),
            parent,
            owner_uid: namespace.owner()?.as_raw(),
            isolated: namespace.is_isolated()?,
            pids: Vec::new(),
            maps: raw_maps.named(),
            raw_maps,
        })
    }
}

/// What a scan found.
#[derive(Debug, Default)]
pub struct Scan {
    /// The caller's namespace and those below it. A parent comes before its children.
    pub namespaces: Vec<Namespace>,
    /// How many processes, mounts and namespaces the caller could not look into. Unless this is
    /// zero, a namespace may be missing.
    pub hidden: usize,
}

/// Scans the system. Without root, it finds only the caller's own processes and namespaces.
pub fn scan() -> Result<Scan> {
    scan_with(|_, _| {})
}

/// Scans, and calls `found` once for each namespace while it is open, parents first.
///
/// The namespace's `pids` are not yet complete at that point. To keep it, use `try_clone`.
pub fn scan_with(mut found: impl FnMut(&Namespace, &UserNs)) -> Result<Scan> {
    search::run(&mut found)
}
