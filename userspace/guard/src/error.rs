use std::fmt::Display;

use isons_ebpf_common::control::CURRENT_FORMAT;

use crate::Unsupported;
use crate::pins::ROOT;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}\n  help: {fix}", fix = .0.fix())]
    Unsupported(Unsupported),
    #[error("the guard needs root, with its capabilities in the initial namespaces\n  help: run this with sudo")]
    NotRoot,
    #[error("the guard is not running\n  help: `isons guard start --mode audit` starts it, and refuses nothing")]
    NotRunning,
    #[error(
        "the running guard keeps its state in format {0}, and this isons knows only format {CURRENT_FORMAT}\n  \
         help: use the isons that started it, or run `isons guard stop` first"
    )]
    Format(u32),
    #[error("{ROOT} was not made by root, or others may enter it\n  help: remove it, and start again")]
    ForeignPins,
    #[error(
        "the live namespaces do not fit a capacity of {0}, or the kernel had no memory for them\n  \
         help: give a larger --capacity, or start again"
    )]
    TooManyNamespaces(u32),
    #[error("cannot see all of the host's namespaces from here\n  help: start the guard outside any container")]
    Contained,
    #[error(
        "the guard's hooks did not see a test write, so this kernel handles maps in a way that isons does not know\n  \
         help: use a newer isons, or Linux 6.1 or 6.12"
    )]
    SelfTest,
    #[error(
        "the events need {0} rules, and a policy holds {max}\n  help: write wider rules, from `isons events`",
        max = isons_ebpf_common::MAX_RULES
    )]
    TooManyRules(usize),
    #[error("cannot {action}: {cause}")]
    Failed { action: String, cause: String },
}

impl From<Unsupported> for Error {
    fn from(unsupported: Unsupported) -> Self {
        Self::Unsupported(unsupported)
    }
}

/// Says what a failed call was for.
pub(crate) trait Attempt<T> {
    /// `action` completes the sentence "cannot ...".
    fn to(self, action: impl Display) -> Result<T>;
}

impl<T, E: std::error::Error> Attempt<T> for Result<T, E> {
    fn to(self, action: impl Display) -> Result<T> {
        self.map_err(|error| {
            // aya's errors keep the errno in their source.
            let mut cause = error.to_string();
            for source in std::iter::successors(error.source(), |source| source.source()) {
                let source = source.to_string();
                if !cause.contains(&source) {
                    cause = format!("{cause}: {source}");
                }
            }
            Error::Failed { action: action.to_string(), cause }
        })
    }
}
