//! Ids, ranges, maps and their text forms. Nothing here does I/O.
//!
//! An id's type says whether it is a uid or a gid ([`Uids`], [`Gids`]) and on which side of a map
//! it lies ([`Inside`], [`Outside`]), so mixing two fails to compile. The side defaults to
//! `Outside`, which on the host means a host id.
//!
//! ```
//! use isons_idmap::{Id, IdRange, UidMap};
//!
//! let map = UidMap::from_range(IdRange::new(100_000, 65_536)?);
//! assert_eq!(map.to_outside(Id::new(33)), Some(Id::new(100_033)));
//! assert_eq!(map.kernel_text()?, "0 100000 65536\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]
#![warn(missing_docs)]

pub mod accounts;
pub mod fakeroot;
mod id;
mod lxd;
mod map;
pub mod overlap;
pub mod pool;
mod printable;
mod range;
pub mod raw;
mod set;
pub mod subid;
pub mod text;
pub mod written;

pub use id::{Gids, Id, IdKind, Inside, Kind, Outside, Side, Uids};
pub use map::{Extent, GidMap, IdMap, MAX_EXTENTS, MapError, Maps, UidMap};
pub use printable::Printable;
pub use range::{BLOCK, FOREIGN, IdRange, RangeError};
pub use set::IdSet;
