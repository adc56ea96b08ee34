//! Attaches and pins eBPF programs, for the guard and the broker.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod failure;
mod kfunc;
mod lockdown;
mod log;

use std::io;
use std::path::{Path, PathBuf};

use aya::maps::{Map, MapError};
use aya::pin::PinError;
use aya::programs::links::FdLink;
use aya::programs::{Program, ProgramError};
use aya::{Btf, Ebpf};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

pub use failure::{Attempt, Failure};
pub use kfunc::{link_function, struct_id};
pub use lockdown::{LockedDown, check_lockdown};

/// Why a program is not attached, or not pinned.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The kernel accepts no program that reads its memory.
    #[error("{0}\n  help: {fix}", fix = LockedDown::FIX)]
    LockedDown(#[from] LockedDown),
    /// The kernel did not accept the program.
    #[error(
        "the kernel refused the program for `{target}`: {source}{log}\n  \
         help: isons needs Linux 6.1 or later, and a kernel that is not locked down"
    )]
    Refused {
        /// The hook or function.
        target: String,
        /// The end of the verifier's log.
        log: String,
        /// The kernel's reason.
        source: io::Error,
    },
    /// The kernel accepted the program, and could not attach it.
    #[error("cannot attach to `{target}`: {source}\n  help: the kernel needs CONFIG_DYNAMIC_FTRACE=y")]
    Unattached {
        /// The hook or function.
        target: String,
        /// The kernel's reason.
        source: io::Error,
    },
    /// The program does not fit its target.
    #[error("cannot load the program for `{target}`: {source}")]
    Program {
        /// The hook or function.
        target: String,
        /// What the loader said.
        source: Box<ProgramError>,
    },
    /// The link could not be pinned.
    #[error("cannot pin {}: {source}", path.display())]
    Pin {
        /// Where it was to be pinned.
        path: PathBuf,
        /// What the loader said.
        source: PinError,
    },
}

/// An attached program. The kernel detaches it when this is dropped, unless it has been pinned.
pub struct Attached(FdLink);

impl Attached {
    /// Loads the program `name` and attaches it to `target`: an LSM hook, or a function for an fentry or fexit.
    pub fn new(ebpf: &mut Ebpf, name: &str, target: &str, btf: &Btf) -> Result<Self, Error> {
        check_lockdown()?;
        macro_rules! attach {
            ($program:ident) => {
                $program
                    .load(target, btf)
                    .and_then(|()| $program.attach())
                    .and_then(|link| $program.take_link(link))
                    .map(FdLink::from)
            };
        }
        let link = match ebpf.program_mut(name) {
            Some(Program::Lsm(program)) => attach!(program),
            Some(Program::FEntry(program)) => attach!(program),
            Some(Program::FExit(program)) => attach!(program),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        let target = target.to_owned();
        link.map(Self).map_err(|error| match error {
            ProgramError::LoadError { io_error, verifier_log } => {
                Error::Refused { target, log: log::tail(&verifier_log.to_string()), source: io_error }
            }
            ProgramError::SyscallError(error) => Error::Unattached { target, source: error.io_error },
            other => Error::Program { target, source: other.into() },
        })
    }

    /// Lets the program outlive this process, until `path` is removed.
    pub fn pin(self, path: &Path) -> Result<(), Error> {
        self.0.pin(path).map(drop).map_err(|source| Error::Pin { path: path.to_owned(), source })
    }
}

/// Takes the map `name` out of `ebpf`, as the type `M`. Programs that use it must have been attached already.
pub fn take_map<M: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<M, MapError> {
    ebpf.take_map(name).ok_or_else(|| MapError::InvalidName { name: name.into() })?.try_into()
}

/// Borrows the map `name` of `ebpf`, as the type `M`.
pub fn map<'a, M: TryFrom<&'a mut Map, Error = MapError>>(ebpf: &'a mut Ebpf, name: &str) -> Result<M, MapError> {
    ebpf.map_mut(name).ok_or_else(|| MapError::InvalidName { name: name.into() })?.try_into()
}

/// Whether a BPF file system is mounted at /sys/fs/bpf, where the pins go.
pub fn has_file_system() -> bool {
    statfs("/sys/fs/bpf").is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC)
}
