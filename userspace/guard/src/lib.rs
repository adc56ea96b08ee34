//! Loads, pins and reads the eBPF guard, which refuses overlapping uid and gid maps.
//!
//! Each start builds a whole *generation* (programs, tables and policy) beside the running one, proves
//! it on the running kernel, lets it adopt every namespace, and then puts it in force with one atomic update. Nothing in this crate
//! takes part in a verdict, so the guard never depends on a process.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod adopt;
mod config;
mod error;
mod event;
mod journal;
mod load;
mod logger;
mod metrics;
mod offsets;
mod pins;
mod policy;
mod requests;
mod scout;
mod server;
mod start;
mod status;
mod suggest;
mod support;
mod trial;

pub use config::{Config, DEFAULT_CAPACITY, MAX_CAPACITY, Mode};
pub use error::{Error, Result};
pub use event::{Event, Party, Reason, Span, Verdict, Writer};
pub use journal::{Batch, Journal};
pub use logger::log_events;
pub use policy::{Policy, PolicyError};
pub use server::{MetricsAddress, MetricsServer};
pub use start::{Started, prove, start, stop, upgrade};
pub use status::{Running, Table, Writes, is_in_force, settings, status};
pub use suggest::{Suggestion, suggest};
pub use support::{Unsupported, check_kernel};
