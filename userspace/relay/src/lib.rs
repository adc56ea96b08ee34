//! The relay: a FUSE file system that gives a container a volume that has no idmapped mounts.
//!
//! Each connection belongs to the container's user namespace, so its requests carry the ids inside. The server repeats
//! each on a detached copy of the volume as that very uid and gid of the host's, with the caller's groups and
//! capabilities. So the real file system decides and stores just what it would under runc. The server keeps no data, and
//! a write that it has acknowledged outlives it.
//!
//! It speaks the protocol itself, since `fuser` has a fixed set of threads for each connection. Here hundreds of idle
//! connections must cost no thread, and a request that waits for a lock or a dead server must hold up no other.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod attributes;
mod callers;
mod contents;
mod fifos_and_sockets;
mod listing;
mod locks;
mod names;
mod nodes;
mod opening;
mod pending;
mod profile;
mod requests;
mod volume;
mod wire;
mod workers;

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Mutex, MutexGuard, PoisonError};

use isons_sys::channel::Channel;
use isons_sys::fuse::Mounter;
use isons_sys::mount::{Mount, Restrict};
use isons_sys::mount_table::Entry;
use isons_sys::ns::UserNs;
use isons_sys::{Call, Error, Result};
use zerocopy::IntoBytes;

use crate::profile::Profile;

/// What the runtime makes a container's relayed mounts with. A name that is looked up before this is dropped is taken
/// to lead to a mount point.
pub struct Relay {
    mounter: Mounter,
    channel: Channel,
}

/// The other end, for one process to serve all of those mounts.
pub struct Server {
    users: UserNs,
    channel: Channel,
}

impl Relay {
    /// For the container with the user namespace `users`.
    pub fn new(users: &UserNs) -> Result<(Self, Server)> {
        let (ours, theirs) = Channel::pair()?;
        Ok((
            Self { mounter: Mounter::new(users)?, channel: ours },
            Server { users: users.try_clone()?, channel: theirs },
        ))
    }

    /// A mount that shows `copy`, a detached copy of a directory or regular file on the mount `entry`, and has that
    /// one's flags. Its file system is not asked anything.
    pub fn mount(&self, copy: Mount, entry: &Entry, is_directory: bool) -> Result<Mount> {
        copy.make_private()?;
        copy.restrict(Restrict { no_dev: true, ..Restrict::default() })?;
        let profile = Profile::of(&entry.fs_type, &entry.options);
        let source = format!("source={}", profile::name(entry));
        let mode = if is_directory { "rootmode=40000" } else { "rootmode=100000" };
        let largest = format!("max_read={}", wire::MAX_TRANSFER);
        let options = [&source, "subtype=isons-relay", mode, "user_id=0", "group_id=0", "allow_other", &largest];
        let (device, mount) = self.mounter.mount(&options, entry.attributes)?;
        self.channel.send(profile.as_bytes(), &[device.as_fd(), copy.as_fd()])?;
        match self.channel.receive()? {
            Some(_) => Ok(mount),
            None => Err(Error::new("start isons-relay", nix::errno::Errno::EPIPE)),
        }
    }
}

impl Server {
    /// What its process must keep open.
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.users.as_fd(), self.channel.as_fd()]
    }

    /// Returns once the [`Relay`] and all of its mounts are gone, and leaves threads behind. The caller is the host's
    /// root, has one thread, and sees /proc.
    pub fn serve(self) -> Result<()> {
        let action = "serve a container's volumes";
        isons_sys::process::new_session_keyring()?;
        isons_sys::credentials::keep_capabilities().and_then(|()| isons_sys::interrupt::allow()).to(action)?;
        workers::serve(self.users, self.channel).to(action)
    }
}

/// Whether a look at the mount's files can wait for a server.
pub fn has_server(mount: &Entry) -> bool {
    Profile::of(&mount.fs_type, &mount.options).has_server
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
