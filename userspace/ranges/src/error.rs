//! Errors that name the cause and the next step.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::path::Path;

use isons_idmap::Printable;
use isons_idmap::written::Remark;

/// The result of anything in this crate that can fail.
pub type Result<T> = std::result::Result<T, Error>;

/// A failure or a refusal, worded for the administrator.
#[derive(Debug, thiserror::Error)]
#[error("{text}")]
pub struct Error {
    /// It quotes the source, because the next step has to come last.
    text: String,
    source: Option<Box<dyn std::error::Error + Send + Sync>>,
    pub(crate) no_entry: bool,
}

impl Error {
    pub(crate) fn new(cause: impl Display) -> Self {
        Self { text: cause.to_string(), source: None, no_entry: false }
    }

    pub(crate) fn caused_by(self, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self { source: Some(Box::new(source)), ..self }
    }

    /// Adds a line, above any next step.
    pub(crate) fn detail(mut self, line: impl Display) -> Self {
        let above_help = self.text.find("\n  help: ").unwrap_or(self.text.len());
        self.text.insert_str(above_help, &format!("\n  {line}"));
        self
    }

    pub(crate) fn help(mut self, next_step: impl Display) -> Self {
        self.text += &format!("\n  help: {next_step}");
        self
    }

    /// The cause, and the next steps.
    pub(crate) fn into_parts(self) -> (String, String) {
        let lines = self.text.lines().map(str::trim);
        let (helps, causes): (Vec<_>, Vec<_>) = lines.partition(|line| line.starts_with("help: "));
        (causes.join("; "), helps.join("; ").replace("help: ", ""))
    }

    /// Whether [`crate::Host::fakeroot`] failed only because the user has no entry at all.
    pub fn is_no_entry(&self) -> bool {
        self.no_entry
    }
}

impl From<isons_sys::Error> for Error {
    fn from(error: isons_sys::Error) -> Self {
        Self::new(&error).caused_by(error)
    }
}

impl From<Remark> for Error {
    fn from(remark: Remark) -> Self {
        Self::new(&remark).caused_by(remark)
    }
}

/// Says what a failed call on a file was for.
pub(crate) trait OnFile<T> {
    /// `verb` completes "cannot ... PATH".
    fn on(self, verb: &str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> OnFile<T> for std::result::Result<T, E> {
    fn on(self, verb: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| {
            let cause = cause.into();
            let kind = cause.kind();
            let error = Error::new(format_args!("cannot {verb} {}: {cause}", Printable::path(path))).caused_by(cause);
            match kind {
                ErrorKind::PermissionDenied if !nix::unistd::geteuid().is_root() => error.help("run it as root"),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => error.help("free some space and run it again"),
                ErrorKind::ReadOnlyFilesystem => error.help("remount its file system read-write"),
                ErrorKind::ResourceBusy => {
                    error.help("a bind-mounted file cannot be replaced; change it at its source")
                }
                _ => error,
            }
        })
    }
}
