//! Why a command did not start.

use std::path::{Path, PathBuf};

use isons_idmap::{Kind, MapError, Printable};

use crate::Refusal;

pub(crate) type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(
        "this kernel lacks isolated user namespaces (CLONE_NEWUSER_ISOLATED)\n  \
         help: boot a kernel with the isons patches; `isons doctor` lists the modes that work here"
    )]
    NoIsolation,

    #[error("{0} needs the broker, and none is running\n  help: have root start `isons daemon`")]
    NoBroker(&'static str),

    #[error("{0}")]
    Broker(Refusal),

    /// The kernel or the setuid helper did not take a map. The guard may be why.
    #[error("cannot write the {kind} map: {reason}")]
    MapRefused { kind: Kind, reason: String },

    #[error(transparent)]
    BadMap(#[from] MapError),

    #[error("{cause}\n  help: {help}")]
    Advised { cause: Box<Error>, help: &'static str },

    #[error("{}: {cause}", Printable::path(path))]
    Path { path: PathBuf, cause: Box<Error> },

    /// The set-up was complete, but the command could not be executed.
    #[error("{message}")]
    Exec {
        message: String,
        /// 127 if there is no such command and 126 otherwise, as in a shell.
        status: u8,
    },

    /// An error in another process, which only its text could leave.
    #[error("{0}")]
    Child(String),

    #[error(transparent)]
    System(#[from] isons_sys::Error),
}

/// Adds to an error on its way up.
pub(crate) trait Explain<T> {
    fn help(self, help: &'static str) -> Result<T>;
    fn about(self, path: impl AsRef<Path>) -> Result<T>;
}

impl<T, E: Into<Error>> Explain<T> for std::result::Result<T, E> {
    fn help(self, help: &'static str) -> Result<T> {
        self.map_err(|cause| Error::Advised { cause: Box::new(cause.into()), help })
    }

    fn about(self, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|cause| Error::Path { path: path.as_ref().to_owned(), cause: Box::new(cause.into()) })
    }
}
