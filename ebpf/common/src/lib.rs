//! The guard's logic, and the layouts that its programs and their loader share.
//!
//! Everything that decides is here, written against the [`Host`] traits, so that the code which
//! runs in the kernel is also the code that the tests run against a model.
//!
//! It must pass the verifier of Linux 6.1, which shapes it:
//!
//! - Nothing may panic, and no function that stays a call may return a pair.
//! - A loop of unknown length is a [`Host::repeat`] over one step. 6.1 verifies a step as if it ran
//!   once, and cuts out branches that this makes look dead, so a step keeps nothing on the stack:
//!   its state is in [`Work`], which the verifier does not track.
//! - What has many paths, or many callers, is a [`Part`].
//! - A call chain has at most eight frames, which share 512 bytes of stack.

#![no_std]
#![deny(unsafe_code)]

pub mod broker;
mod cgroup;
mod frame;
mod host;
mod ids;
pub mod index;
mod journal;
mod judge;
mod layout;
mod ledger;
mod overlaps;
mod part;
#[cfg(feature = "loader")]
mod pod;
mod rounds;
mod sharing;
pub mod table;
mod work;

pub use cgroup::CgroupPath;
pub use frame::{Content, INLINE_EXTENTS, MapLayout, STACK_WORDS, Stack};
pub use host::{Host, Kernel, Tables};
pub use ids::{Extent, Ids, Kind, MAX_EXTENTS, Map};
pub use journal::{Event, EventKey, MAX_EVENTS, Party, Reason, Totals, Writer};
pub use judge::Verdict;
pub use layout::{
    CAST_PLACEHOLDER, Landmarks, Lineage, MAX_REQUESTS, Namespace, Offsets, Request, Settings, Usage, Write, control,
};
pub use part::Part;
pub use sharing::{MAX_RULES, Rule, RuleSet};
pub use work::{Guard, Work, copy};
