//! What a host has set aside: its accounts, its subuid and subgid files, and its named ranges.
//!
//! `isons-idmap` decides; this crate reads, locks and writes. It never leaves a file half written,
//! and under `--root` it never follows a path out of that directory.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod accounts;
mod allocate;
mod conflicts;
mod directory_ids;
pub mod doctor;
mod error;
mod fakeroot;
mod holder;
mod host;
mod kubelet;
mod lock;
mod map_arg;
mod map_check;
mod named;
mod other_files;
mod pool;
mod pool_state;
mod replace;
mod store;
mod subid;
mod subid_edit;
mod subid_source;
mod survey;
mod taken;

pub use allocate::{Allocation, Request};
pub use error::{Error, Result};
pub use holder::{Holder, Party};
pub use host::{Host, read_input};
pub use map_arg::MapArg;
pub use map_check::MapCheck;
pub use named::{Listing, PoolUse, Usage};
pub use replace::replace_file;
pub use store::{Name, NamedRange, Raw};
pub use subid::{Check, SubidFiles};
pub use subid_edit::Edited;
pub use subid_source::{Directory, SourceLine, SubidSource};
pub use taken::{Reservations, Taken, held_by};

/// A result, and what its user should be told besides.
#[derive(Debug)]
pub struct Warned<T> {
    /// The result.
    pub value: T,
    /// Messages that are safe to show.
    pub warnings: Vec<String>,
}
