//! The varlink service that lends transient ranges and mounts, and its client.

#![forbid(unsafe_code)]

mod client;
#[expect(dead_code, reason = "the server uses the other half")]
mod wire;

pub use client::{Client, ClientError, Veth};

/// Where the broker listens.
pub const SOCKET: &str = "/run/isons/broker";

const NAMESPACE_RESOURCE: &str = "io.systemd.NamespaceResource";
const MOUNT_FILE_SYSTEM: &str = "io.systemd.MountFileSystem";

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
