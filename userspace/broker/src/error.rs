//! Why the daemon cannot start or go on.

use std::convert::Infallible;
use std::path::PathBuf;

use isons_bpf::Attempt as _;
use isons_idmap::Printable;

/// Why the daemon cannot start or go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The process is not root, or not in the host's user namespace.
    #[error("the broker must run as root, in the host's user namespace\n  help: run `sudo isons daemon`")]
    NotRoot,
    /// Another daemon holds the lock.
    #[error("another `isons daemon` is running\n  help: stop it first; no lent range is lost by that")]
    AlreadyRunning,
    /// `fs.suid_dumpable` is 1.
    #[error(
        "fs.suid_dumpable is 1, so a client could trace the broker while it is in the client's namespace\n  \
         help: run `sysctl fs.suid_dumpable=0`, or set it to 2"
    )]
    Dumpable,
    /// The BPF security module is not among the `active` ones.
    #[error(
        "the BPF security module is off, so lent ids could not be kept off the disks\n  \
         help: boot with `lsm={active},bpf`, or pass --no-broker for the log and metrics alone"
    )]
    NoBpfLsm {
        /// The list, as the boot option `lsm=` takes it.
        active: String,
    },
    /// The programs do not work on this kernel.
    #[error(
        "the fence failed its trial on this kernel, so nothing is lent: the program for `{hook}` {fault}\n  \
         help: run a later isons or an earlier kernel; the fence of an earlier daemon stays in force"
    )]
    Unproven {
        /// The LSM hook.
        hook: &'static str,
        /// What its program did.
        fault: String,
    },
    /// The trial of the programs could not be set up.
    #[error(
        "the fence could not be tried, so nothing is lent: {0}\n  \
         help: the sysctls user.max_user_namespaces, user.max_mnt_namespaces and user.max_ipc_namespaces must be above 0"
    )]
    Untried(#[source] isons_sys::Error),
    /// There is nowhere to pin the programs.
    #[error("no BPF file system is mounted\n  help: run `mount -t bpf bpf /sys/fs/bpf`")]
    NoBpfFs,
    /// This directory of pins is from a later version.
    #[error(
        "{} holds leases in a format that this version does not know\n  \
         help: run the version that made it, or remove it once no borrower is left",
        Printable::path(.0)
    )]
    UnknownFormat(PathBuf),
    /// Something else is at the path of a socket.
    #[error(
        "{} is taken by another service, or is not a socket\n  \
         help: stop that service, or leave the path to it",
        Printable::path(.0)
    )]
    SocketTaken(PathBuf),
    /// The service manager passed something other than a listening Unix socket.
    #[error(
        "a descriptor from the service manager is not a listening Unix socket\n  help: use ListenStream=PATH with Accept=no"
    )]
    NotAListener,
    /// The programs cannot be unloaded. `example` is the inode of a namespace with a lease.
    #[error(
        "live namespaces still hold {leases} of the broker's leases, user:[{example}] among them\n  \
         help: end them first; `isons list` shows their processes"
    )]
    InUse {
        /// How many there are.
        leases: usize,
        /// The inode of one of their namespaces.
        example: u32,
    },
    /// Not returned. See [`Error::Bpf`] and [`Error::Attach`].
    #[error("cannot {action}: {cause}")]
    Kernel {
        /// What was being done.
        action: String,
        /// Why it failed.
        cause: String,
    },
    /// A table or a program could not be loaded or used.
    #[error(transparent)]
    Bpf(#[from] isons_bpf::Failure),
    /// A program could not be put in force.
    #[error(transparent)]
    Attach(#[from] isons_bpf::Error),
    /// A lease does not fit its table, or is damaged.
    #[error("cannot store or read a lease: {0}")]
    Record(#[source] serde_json::Error),
    /// The host's accounts, entries or named ranges cannot be read.
    #[error(transparent)]
    Host(#[from] isons_ranges::Error),
    /// The kernel's types cannot be read, or lack a field.
    #[error(transparent)]
    Btf(#[from] isons_sys::btf::BtfError),
    /// A system call failed.
    #[error(transparent)]
    System(#[from] isons_sys::Error),
}

impl From<aya::maps::MapError> for Error {
    fn from(error: aya::maps::MapError) -> Self {
        let Err(failure) = Err::<Infallible, _>(error).to("use the broker's tables");
        failure.into()
    }
}
