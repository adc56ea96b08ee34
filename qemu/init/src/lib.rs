//! What the lab and a guest's init say to each other.
//!
//! The lab puts a [`Job`] in the initramfs. The command's streams and its [`Outcome`] each travel on a virtio
//! port of their own, so the console carries nothing but the kernel's log.

#![forbid(unsafe_code)]

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// The directory of the initramfs whose contents are laid over the guest's root.
pub const PAYLOAD: &str = "/payload";
/// Where the guest's root holds the [`Job`], as JSON.
pub const JOB: &str = "/usr/local/lib/isons-lab/job.json";
/// Where the guest's root holds the files for places that the boot mounts over or clears, such as /tmp.
pub const LATE_FILES: &str = "/usr/local/lib/isons-lab/late";
/// The word on the kernel's command line that marks a throwaway guest.
pub const MARK: &str = "isons.lab=1";

/// Chunks of input, each after its length as a little-endian `u32`. An empty chunk is the end.
pub const STDIN_PORT: &str = "isons.stdin";
pub const STDOUT_PORT: &str = "isons.stdout";
pub const STDERR_PORT: &str = "isons.stderr";
/// One line of JSON: the [`Outcome`].
pub const STATUS_PORT: &str = "isons.status";

#[derive(Default, Serialize, Deserialize)]
pub struct Job {
    /// Modules in the initramfs that the disks and ports need, in loading order.
    pub modules: Vec<PathBuf>,
    /// The disk to boot with systemd. Without one, the root is busybox on a tmpfs.
    pub root: Option<PathBuf>,
    /// Further disks, each with its mount point.
    pub mounts: Vec<(PathBuf, PathBuf)>,
    /// Directories that only root may enter.
    pub closed: Vec<PathBuf>,
    pub shares: Vec<SharedDirectory>,
    /// A command to run in the new root before systemd starts.
    pub before_boot: Vec<String>,
    pub command: Vec<String>,
    pub env: BTreeMap<String, String>,
    /// Whether the command gets the virtio console as its terminal, in place of the ports.
    pub terminal: bool,
    /// Whether to bring every CPU online just before the command.
    pub wake_cpus: bool,
}

/// A directory of the host, which is mounted just before the command runs.
#[derive(Serialize, Deserialize)]
pub struct SharedDirectory {
    /// The name of its virtiofs device.
    pub tag: String,
    /// The mount point.
    pub at: PathBuf,
    /// The host refuses writes in any case. This gives them the usual error.
    pub read_only: bool,
}

/// How the command ended. The lengths tell the lab when it has all of the output.
#[derive(Serialize, Deserialize)]
pub struct Outcome {
    /// The exit status as a shell gives it: 128 + N after signal N.
    pub status: u8,
    pub stdout_len: u64,
    pub stderr_len: u64,
}
