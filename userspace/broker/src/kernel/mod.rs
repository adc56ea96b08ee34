//! The broker's eBPF programs and their tables.
//!
//! Both are pinned. While the daemon is away, borrowers stay fenced in.

mod hooks;
mod inspector;
mod load;
mod offsets;
mod pins;
mod sightings;
mod tables;
mod trial;

use std::sync::Arc;

use aya::maps::{MapData, RingBuf};

pub(crate) use inspector::{Inspector, Place};
pub(crate) use load::{load, open};
pub(crate) use pins::unpin;
pub(crate) use sightings::Sightings;
pub(crate) use tables::Tables;

pub(crate) struct Kernel {
    pub(crate) tables: Tables,
    pub(crate) inspector: Arc<Inspector>,
    pub(crate) sightings: Sightings,
    /// The serial numbers of leases whose namespace is probably gone. Some are never reported.
    pub(crate) deaths: RingBuf<MapData>,
    /// Whether it has the patches for isolated namespaces.
    pub(crate) has_isolation: bool,
}
