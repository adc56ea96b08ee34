//! Why the guard cannot be started, stopped or read.

use isons_ebpf_common::control::CURRENT_FORMAT;

use crate::Unsupported;
use crate::pins::ROOT;

/// What this crate's functions return.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why the guard cannot be started, stopped or read. Each message ends with the next step.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The kernel lacks something.
    #[error("{0}\n  help: {fix}", fix = .0.fix())]
    Unsupported(Unsupported),
    /// The caller is not the host's root.
    #[error("the guard needs root, with its capabilities in the initial namespaces\n  help: run this with sudo")]
    NotRoot,
    /// No guard is in force.
    #[error("the guard is not running\n  help: `isons guard start --mode audit` starts it, and refuses nothing")]
    NotRunning,
    /// The pinned maps are in this format, from a later version.
    #[error(
        "the running guard keeps its state in format {0}, and this isons knows only format {CURRENT_FORMAT}\n  \
         help: use the isons that started it, or run `isons guard stop` first"
    )]
    Format(u32),
    /// Someone else has made the directory for the pins.
    #[error("{ROOT} was not made by root, or others may enter it\n  help: remove it, and start again")]
    ForeignPins,
    /// More namespaces hold ids than this capacity allows.
    #[error("the live namespaces do not fit a capacity of {0}\n  help: give a larger --capacity")]
    TooManyNamespaces(u32),
    /// The caller is in a pid namespace.
    #[error("cannot see all of the host's namespaces from here\n  help: start the guard outside any container")]
    Contained,
    /// The programs were attached, and never ran.
    #[error(
        "the guard's hooks did not see a test write, so this kernel handles maps in a way that isons does not know\n  \
         help: use a newer isons, or a kernel from 6.1 to 7.3"
    )]
    SelfTest,
    /// A policy that allows the events would need this many rules.
    #[error(
        "the events need {0} rules, and a policy holds {max}\n  help: write wider rules, from `isons events`",
        max = isons_ebpf_common::MAX_RULES
    )]
    TooManyRules(usize),
    /// Not returned. See [`Error::Call`] and [`Error::Attach`].
    #[error("cannot {action}: {cause}")]
    Failed {
        /// What was being done.
        action: String,
        /// Why it failed.
        cause: String,
    },
    /// A call to the kernel failed.
    #[error(transparent)]
    Call(#[from] isons_bpf::Failure),
    /// A program could not be attached or pinned.
    #[error(transparent)]
    Attach(#[from] isons_bpf::Error),
}

impl From<Unsupported> for Error {
    fn from(unsupported: Unsupported) -> Self {
        Self::Unsupported(unsupported)
    }
}
