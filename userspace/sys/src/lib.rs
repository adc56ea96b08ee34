//! The system calls behind isons.
//!
//! All of the host side's `unsafe` is here, behind interfaces that take and return descriptors.
//! This crate holds no policy: it reports what the kernel says and does what it is told.

#![warn(missing_docs)]

mod bindings;
mod error;
mod ns_member;
mod vm_child;

pub mod activation;
pub mod block;
pub mod boot;
pub mod btf;
pub mod channel;
pub mod clone;
pub mod credentials;
pub mod exposure;
pub mod fs_ids;
pub mod fuse;
pub mod handle;
pub mod heap;
pub mod in_child;
pub mod inode;
pub mod inside;
pub mod interrupt;
pub mod log;
pub mod lsm;
pub mod mount;
pub mod mount_table;
pub mod ns;
pub mod nss;
pub mod open_watch;
pub mod owned_ns;
pub mod process;
pub mod remount;
pub mod scan;
pub mod storing_call;
pub mod subid_plugin;
pub mod tap_device;
pub mod unmapped_ns;

pub use error::{Call, Error, Result, from_nix, to_nix, unless_missing};
