//! What the children of the host's namespace have mapped lately.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::sync::Arc;

use aya::maps::{Array, MapData, MapError, Queue};
use isons_ebpf_common::broker::Sighting;
use isons_sys::Call as _;

use super::Inspector;
use crate::Error;

pub(crate) struct Sightings {
    pub(super) queue: Queue<MapData, Sighting>,
    pub(super) lost: Array<MapData, u32>,
    pub(super) inspector: Arc<Inspector>,
}

/// What happened since the last look.
#[derive(Default)]
pub(crate) struct NewMaps {
    /// The inode of each namespace that may have got a map, and the host ids that it maps now.
    pub(crate) mapped: Vec<(u32, Vec<Range<u32>>)>,
    /// Whether there were too many, so that some are missing.
    pub(crate) is_incomplete: bool,
}

impl Sightings {
    /// Covers every map that was written before the call.
    pub(crate) fn collect(&mut self) -> Result<NewMaps, Error> {
        let mut new_maps = NewMaps { is_incomplete: self.lost.get(&0, 0)? != 0, ..NewMaps::default() };
        if new_maps.is_incomplete {
            self.lost.set(0, 0, 0)?;
        }
        let mut sighted = BTreeSet::new();
        // Bounded, since others may go on adding.
        for _ in 0..self.queue.capacity() {
            match self.queue.pop(0) {
                Err(MapError::ElementNotFound) => break,
                sighting => sighted.insert(sighting?),
            };
        }
        if new_maps.is_incomplete || !sighted.is_empty() {
            wait_for_writers()?;
        }
        for [address, inode] in sighted {
            if let Some(namespace) = self.inspector.read(address, inode as u32)? {
                new_maps.mapped.push((inode as u32, namespace.host_ids()?));
            }
        }
        Ok(new_maps)
    }
}

/// A writer is sighted before it installs its map, and holds one mutex of the kernel's throughout. This takes the
/// same mutex, and changes nothing: the host's namespace allows `setgroups` already.
fn wait_for_writers() -> isons_sys::Result<()> {
    fs::write("/proc/self/setgroups", "allow").to("wait for the maps that are being written")
}
