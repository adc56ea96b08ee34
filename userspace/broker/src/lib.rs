//! The varlink service that lends transient ranges and mounts, and its client.
//!
//! Anyone may call it, and it runs as root. It decides on descriptors and peer credentials alone:
//! it never opens a path, or looks up a pid, that a client named.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod bounds;
mod broker;
mod call;
mod cgroup;
mod client;
mod directory;
mod error;
mod foreign;
mod grant;
mod image;
mod isolation;
mod kernel;
mod lease;
mod leases;
mod leftovers;
mod lend;
mod listen;
mod log;
mod methods;
mod name;
mod netlink;
mod network;
mod nsresourced;
mod peer;
mod pool;
mod prepare;
mod reaper;
mod refusal;
mod server;
mod subordinates;
mod supply;
mod unload;
mod userdb;
mod wire;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use bounds::{NamedPool, PoolError};
pub use client::{Client, ClientError, Veth};
pub use error::Error;
pub use server::Server;
pub use unload::unload;

/// Where the broker listens.
pub const SOCKET: &str = "/run/isons/broker";

const BROKER: &str = "io.isons.Broker";
const SERVICE: &str = "org.varlink.service";
const NAMESPACE_RESOURCE: &str = "io.systemd.NamespaceResource";
const MOUNT_FILE_SYSTEM: &str = "io.systemd.MountFileSystem";
const USER_DATABASE: &str = "io.systemd.UserDatabase";

/// The kernel gives the initial user namespace this inode on every system.
const HOST_NAMESPACE: u64 = isons_sys::ns::INITIAL_INODE;

/// How many ids a namespace borrows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    /// One.
    Single,
    /// 65,536.
    Block,
}

impl Size {
    const fn count(self) -> u32 {
        match self {
            Self::Single => 1,
            Self::Block => isons_idmap::BLOCK,
        }
    }
}

/// How a [`Server`] runs.
#[derive(Clone, Debug)]
pub struct Options {
    /// Also listen where systemd-nsresourced and systemd-mountfsd would.
    pub serve_systemd_paths: bool,
    /// Let every user mount a signed image without a user namespace, and not only root.
    pub host_mounts_for_all: bool,
    /// The ids to lend, in place of systemd's.
    pub pool: Option<NamedPool>,
    /// What one user may hold.
    pub limits: Limits,
}

/// What one user may hold at a time. None of it applies to root.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Namespaces, whether they borrowed a range or only registered, and delegated ranges.
    pub ranges: usize,
    /// Open connections.
    pub connections: usize,
    /// Mounted partitions of images.
    pub images: usize,
}

/// Runs `work` in a thread of its own, whose credentials and namespaces end with it.
fn in_a_thread<T: Send>(work: impl FnOnce() -> nix::Result<T> + Send) -> nix::Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, work).map_err(|_| nix::Error::EAGAIN)?;
        thread.join().unwrap_or(Err(nix::Error::EIO))
    })
}

/// A panic ends one connection. It must not take the others with it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
