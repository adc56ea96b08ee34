//! Why the daemon cannot start or go on.

use std::iter;
use std::path::PathBuf;

use isons_idmap::Printable;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the broker must run as root, in the host's user namespace\n  help: run `sudo isons daemon`")]
    NotRoot,
    #[error("another `isons daemon` is running\n  help: stop it first; no lent range is lost by that")]
    AlreadyRunning,
    #[error(
        "fs.suid_dumpable is 1, so a client could trace the broker while it is in the client's namespace\n  \
         help: run `sysctl fs.suid_dumpable=0`, or set it to 2"
    )]
    Dumpable,
    #[error(
        "the BPF security module is off, so lent ids could not be kept off the disks\n  \
         help: boot with `lsm={active},bpf`, or pass --no-broker for the log and metrics alone"
    )]
    NoBpfLsm { active: String },
    #[error("no BPF file system is mounted\n  help: run `mount -t bpf bpf /sys/fs/bpf`")]
    NoBpfFs,
    #[error(
        "{} holds leases in a format that this version does not know\n  \
         help: run the version that made it, or remove it once no borrower is left",
        Printable::path(.0)
    )]
    UnknownFormat(PathBuf),
    #[error(
        "{} is taken by another service, or is not a socket\n  \
         help: stop that service, or leave the path to it",
        Printable::path(.0)
    )]
    SocketTaken(PathBuf),
    #[error(
        "a descriptor from the service manager is not a listening Unix socket\n  help: use ListenStream=PATH with Accept=no"
    )]
    NotAListener,
    #[error(
        "live namespaces still hold {leases} of the broker's leases, user:[{example}] among them\n  \
         help: end them first; `isons list` shows their processes"
    )]
    InUse { leases: usize, example: u32 },
    #[error("cannot {action}: {cause}")]
    Kernel { action: String, cause: String },
    #[error("cannot store or read a lease: {0}")]
    Record(serde_json::Error),
    #[error(transparent)]
    Host(#[from] isons_ranges::Error),
    #[error(transparent)]
    Btf(#[from] isons_sys::btf::BtfError),
    #[error(transparent)]
    System(#[from] isons_sys::Error),
}

impl Error {
    /// As text, so that aya's types stay out of this crate's interface.
    pub(crate) fn kernel(action: &str, error: &(dyn std::error::Error + 'static)) -> Self {
        let causes = iter::successors(Some(error), |error| error.source());
        Self::Kernel { action: action.into(), cause: causes.map(ToString::to_string).collect::<Vec<_>>().join(": ") }
    }
}

impl From<aya::maps::MapError> for Error {
    fn from(error: aya::maps::MapError) -> Self {
        Self::kernel("use the broker's tables", &error)
    }
}
