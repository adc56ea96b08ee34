//! Why a command did not start.

use std::path::{Path, PathBuf};

use isons_idmap::{Kind, MapError, Printable};

use crate::Refusal;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Why a command did not start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An isolated namespace was asked of a kernel that has none.
    #[error(
        "this kernel lacks isolated user namespaces (CLONE_NEWUSER_ISOLATED)\n  \
         help: boot a kernel with the isons patches; `isons doctor` lists the modes that work here"
    )]
    NoIsolation,

    /// What needed the broker, when none was running.
    #[error(
        "{0} needs the broker, and none is running\n  \
         help: have root run `systemctl enable --now isons-daemon.socket`, or `isons daemon`"
    )]
    NoBroker(&'static str),

    /// The broker turned a request down.
    #[error("{0}")]
    Broker(#[source] Refusal),

    /// The kernel or the setuid helper did not take a map. The guard may be why.
    #[error("cannot write the {kind} map: {reason}")]
    MapRefused {
        /// Whether it was the map of uids or of gids.
        kind: Kind,
        /// What the refusal said.
        reason: String,
    },

    /// A tree stores the host's root as its own, and other users can run what is in it.
    #[error(
        "root inside could leave a set-uid file of the host's root here, where other users can run it\n  \
         help: put it below a directory of root's with mode 0700, mount it nosuid, or bind it with `:ro`\n  \
         help: if you trust all that will run inside, add `--allow-setuid`"
    )]
    Exposed,

    /// The ids do not make a valid map.
    #[error(transparent)]
    BadMap(#[from] MapError),

    /// Another error, with the next step to take.
    #[error("{cause}\n  help: {help}")]
    Advised {
        /// What failed.
        #[source]
        cause: Box<Error>,
        /// The next step.
        help: &'static str,
    },

    /// Another error, with the file that it is about.
    #[error("{}: {cause}", Printable::path(path))]
    Path {
        /// The directory.
        path: PathBuf,
        /// What failed.
        #[source]
        cause: Box<Error>,
    },

    /// The set-up was complete, but the command could not be executed.
    #[error("{message}")]
    Exec {
        /// What it said.
        message: String,
        /// 127 if there is no such command and 126 otherwise, as in a shell.
        status: u8,
    },

    /// An error in another process, which only its text could leave.
    #[error("{0}")]
    Child(String),

    /// A system call failed.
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
