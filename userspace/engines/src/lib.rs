//! Telling a container engine of the runtime, and taking it out again without stranding a container.
//!
//! Each engine's edit is a function from text to text.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod containerd;
mod containers;
mod docker;
mod dockerd;
mod files;
mod podman;
mod processes;
mod reload;
mod retirement;
mod stand_in;
mod toml_lines;
mod withdrawal;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use isons_ranges::Host;

pub use crate::containers::{Container, Dependents};
pub use crate::retirement::{Retirement, Step, restore, retire};
pub use crate::stand_in::is_retired;
pub use crate::withdrawal::Withdrawal;

/// What engines know the runtime as.
const NAME: &str = "isons";

/// A container engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Engine {
    /// Docker's daemon.
    Docker,
    /// Rootful podman.
    Podman,
    /// containerd's CRI plugin, which Kubernetes uses.
    Containerd,
}

/// The runtime as an engine's config has it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Registration {
    /// The program that the engine runs.
    pub program: PathBuf,
    /// Whether containers get it without asking.
    pub is_default: bool,
    /// Whether the program is the retired runtime, which gives no container a namespace.
    pub is_retired: bool,
}

/// The program in an engine's file, and whether it is the default.
type Entry = (PathBuf, bool);

impl Engine {
    /// Every engine.
    pub const ALL: &[Self] = &[Self::Docker, Self::Podman, Self::Containerd];

    /// The name of its program.
    pub fn name(self) -> &'static str {
        match self {
            Self::Docker => "docker",
            Self::Podman => "podman",
            Self::Containerd => "containerd",
        }
    }

    /// The file that registers the runtime, with no leading `/`.
    pub fn file(self) -> &'static str {
        match self {
            Self::Docker => "etc/docker/daemon.json",
            Self::Podman => "etc/containers/containers.conf.d/50-isons.conf",
            Self::Containerd => "etc/containerd/config.toml",
        }
    }

    fn path(self) -> PathBuf {
        Path::new("/").join(self.file())
    }

    /// The command that makes it read that file again, if it needs one. Running containers survive it.
    pub fn reload(self) -> Option<&'static str> {
        match self {
            Self::Docker => Some("systemctl reload docker"),
            Self::Podman => None,
            Self::Containerd => Some("systemctl restart containerd"),
        }
    }

    /// `None` if the runtime is not registered.
    pub fn registration(self, host: &Host) -> Result<Option<Registration>> {
        let bytes = host.read_file(self.file())?.unwrap_or_default();
        let read = match self {
            Self::Docker => docker::registration,
            Self::Podman => podman::registration,
            Self::Containerd => containerd::registration,
        };
        let entry = text(&bytes).and_then(read).with_context(|| format!("cannot read /{}", self.file()))?;
        Ok(entry.map(|(program, is_default)| Registration {
            is_retired: is_retired(host, &program),
            program,
            is_default,
        }))
    }

    /// What can be said of a file that may not parse.
    fn may_have_the_runtime(self, host: &Host) -> bool {
        let bytes = host.read_file(self.file());
        bytes.map_or(true, |bytes| String::from_utf8_lossy(&bytes.unwrap_or_default()).contains(NAME))
    }

    /// Registers `program`. Without `as_default`, the default stays what it is. Returns whether the file changed.
    pub fn install(self, host: &Host, program: &Path, as_default: bool) -> Result<bool> {
        ensure!(
            !is_retired(host, program),
            "{} is the retired runtime, which gives no container a namespace\n  help: install isons again",
            Printable::path(program)
        );
        let path = as_text(program)?;
        let replaced = self.registration(host).ok().flatten().filter(|found| found.is_retired);
        let install = match self {
            Self::Docker => docker::install,
            Self::Podman => podman::check_main_file(host).map(|()| podman::install)?,
            Self::Containerd => containerd::install,
        };
        let changed = self.change(host, |text| install(text, path, as_default).map(Some))?;
        stand_in::tidy(host, replaced.as_ref().map_or(program, |found| &found.program))?;
        Ok(changed)
    }

    /// Takes the runtime out, and brings back the default that it replaced. Returns whether the file changed.
    ///
    /// Containers that were made with it can then no longer start. [`Self::withdraw`] looks after them.
    pub fn uninstall(self, host: &Host) -> Result<bool> {
        if host.read_file(self.file())?.is_none() {
            return Ok(false);
        }
        let is_running = self == Self::Docker && dockerd::may_be_running(host);
        self.change(host, |text| match self {
            Self::Docker => docker::uninstall(text, is_running).map(Some),
            Self::Podman => podman::uninstall(text),
            Self::Containerd => containerd::uninstall(text),
        })
    }

    fn change(self, host: &Host, edit: impl Fn(&str) -> Result<Option<String>>) -> Result<bool> {
        let changed = host.change_file(self.file(), |bytes| {
            let (bytes, old) = bytes.map_or(Ok((&[][..], "")), |bytes| text(bytes).map(|text| (bytes, text)))?;
            anyhow::Ok(edit(old)?.map(|new| if new == old { bytes.to_vec() } else { new.into_bytes() }))
        });
        changed.with_context(|| format!("/{} is left as it was", self.file()))
    }
}

fn as_text(program: &Path) -> Result<&str> {
    program.to_str().context("the runtime's path is not UTF-8, and no engine's config can hold it")
}

/// Docker reads a file with a byte-order mark, and none of the engines needs one.
fn text(bytes: &[u8]) -> Result<&str> {
    Ok(str::from_utf8(bytes).context("it is not UTF-8")?.trim_start_matches('\u{feff}'))
}
