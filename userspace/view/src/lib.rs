//! The view: a FUSE file system that shows a container's files to the host's root, with the ids that they have inside.
//!
//! It keeps no name, attribute or byte from one request to the next, so it can never disagree with the container, and
//! a write that it has acknowledged outlives its server. The container's own I/O does not pass through it.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod background;
mod disguise;
mod files;
mod ids;
mod nodes;
mod server;

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use fuser::{Config, Session, SessionACL};
use isons_idmap::Maps;
use isons_sys::fs_ids::with_fs_ids;
use isons_sys::mount::{Mount, Restrict};
use isons_sys::mount_table::{Entry, Position};
use isons_sys::{Call, Result};
use nix::errno::Errno;

use crate::background::BackgroundThread;
use crate::files::Files;
use crate::ids::Ids;
use crate::server::Server;

/// The most bytes in one read or write. The server's buffers stay this large while it is idle.
const MAX_TRANSFER: u32 = 128 << 10;

/// The serving end of a view. Calls on the view wait until it is served, and fail once it is dropped.
pub struct Connection {
    device: OwnedFd,
    /// The view's `st_dev`.
    file_system: u64,
}

/// Where a view stands in for an overlay, for as long as a container runs.
pub struct Post {
    /// The view's mount point.
    pub path: PathBuf,
    /// Any empty directory.
    pub empty: PathBuf,
}

impl Connection {
    /// A new view, attached nowhere. The mount table shows `name` as its source.
    pub fn new(name: &str) -> Result<(Self, Mount)> {
        let device = File::options().read(true).write(true).open("/dev/fuse");
        let device = OwnedFd::from(device.to("open /dev/fuse, which the kernel's module `fuse` provides")?);
        let options = format!(
            "source={name} subtype=isons fd={} rootmode=40000 user_id=0 group_id=0 allow_other max_read={MAX_TRANSFER}",
            device.as_raw_fd()
        );
        let restrict = Restrict { no_suid: true, no_dev: true, ..Restrict::default() };
        let mount = Mount::new("fuse", &options.split(' ').collect::<Vec<_>>(), restrict)?;
        Ok((Self { device, file_system: Position::of(&mount)?.device }, mount))
    }

    /// Shows the directory `tree` until the view's last mount and file are gone. The caller is either the host's root,
    /// and gives the container's `maps`, or root inside the container.
    pub fn serve(self, tree: OwnedFd, maps: Option<Maps>, post: Option<Post>) -> Result<()> {
        let action = "serve a container's files";
        let ids = Ids::new(maps);
        let (uid, gid) = ids.root().ok_or(Errno::EOVERFLOW).to(action)?;
        let background = post.map(|post| BackgroundThread::start(post, self.file_system)).transpose().to(action)?;
        let server = Server { files: Files::new(tree, ids).to(action)?, background };
        let run = || Session::from_fd(server, self.device, SessionACL::RootAndOwner, Config::default())?.run();
        // What the host's root makes belongs to root inside.
        with_fs_ids(uid.into(), gid.into(), run)?.to(action)
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}

/// Whether a mount at a view's [`Post`] is the view, or the overlay that covers it for a moment.
pub fn is_view(mount: &Entry) -> bool {
    let is_writable = mount.options.iter().any(|option| option.as_encoded_bytes().starts_with(b"upperdir="));
    mount.fs_type.as_encoded_bytes().starts_with(b"fuse") || mount.fs_type == "overlay" && !is_writable
}
