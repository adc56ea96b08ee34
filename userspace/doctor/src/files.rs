//! The host under examination.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use isons_idmap::Printable;

use crate::Outcome;

/// The system files of the running host, or of a directory that stands for one. Paths have no leading `/`.
pub trait Files {
    /// Whether this is the running host.
    fn is_live(&self) -> bool;
    /// Where `file` really is, after symlinks. It need not exist.
    fn locate(&self, file: &Path) -> Option<PathBuf>;
    /// The trimmed text of a small file.
    fn text(&self, file: &Path) -> Option<String>;
}

#[derive(Clone, Copy)]
pub(crate) struct Host<'a>(pub(crate) &'a dyn Files);

impl Host<'_> {
    pub(crate) fn is_live(self) -> bool {
        self.0.is_live()
    }

    pub(crate) fn resolve(self, file: impl AsRef<Path>) -> Option<PathBuf> {
        self.0.locate(file.as_ref())
    }

    pub(crate) fn read_text(self, file: impl AsRef<Path>) -> Option<String> {
        self.0.text(file.as_ref())
    }

    pub(crate) fn exists(self, file: &str) -> bool {
        self.resolve(file).is_some_and(|path| path.exists())
    }

    pub(crate) fn sysctl(self, name: &str) -> Option<String> {
        let value = self.read_text(format!("proc/sys/{}", name.replace('.', "/")))?;
        Some(Printable::short(&value).to_string())
    }

    /// What the lack of a kernel's file means: under `--root`, often only that there is no /proc.
    pub(crate) fn absent(self, detail: impl Display, fix: impl Display) -> Outcome {
        match self.is_live() && self.exists("proc/sys") {
            true => Outcome::missing(detail, fix),
            false => Outcome::unknown("the running kernel's files are not there to read"),
        }
    }
}

pub(crate) fn set_sysctl(name: &str, value: u32) -> String {
    format!("`sysctl {name}={value}`, and the same in /etc/sysctl.d to keep it")
}
