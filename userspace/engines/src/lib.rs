//! Telling a container engine of the runtime, and taking it out again without stranding a container.
//!
//! Each engine's edit is a function from text to text. containerd is asked what it makes of the result.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod buildkit;
mod containerd;
mod containers;
mod docker;
mod dockerd;
mod document;
mod files;
mod inspect;
mod podman;
mod processes;
mod reload;
mod retirement;
mod stand_in;
mod systemd;
mod withdrawal;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use isons_ranges::Host;

pub use crate::buildkit::BuildKit;
pub use crate::containerd::{Containerd, Installation};
pub use crate::containers::{Container, Dependents};
pub use crate::inspect::Inspected;
pub use crate::retirement::{Retirement, Step, restore, retire};
pub use crate::stand_in::is_retired;
pub use crate::withdrawal::Withdrawal;

/// What engines know the runtime as.
const NAME: &str = "isons";

/// A container engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
pub struct Registration {
    /// The program that the engine runs.
    pub program: PathBuf,
    /// Whether containers get it without asking.
    pub is_default: bool,
    /// Whether the program is the retired runtime, which gives no container a namespace.
    pub is_retired: bool,
    /// The file that says so, which for containerd may be a drop-in.
    pub file: PathBuf,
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

    /// The file that usually registers the runtime, with no leading `/`.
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

    /// Its main file on this host. Only containerd's can be another than [`Self::file`].
    pub fn file_on(self, host: &Host) -> Result<PathBuf> {
        Ok(if self == Self::Containerd { Containerd::recorded(host)?.config } else { self.path() })
    }

    /// `None` if the runtime is not registered.
    pub fn registration(self, host: &Host) -> Result<Option<Registration>> {
        let read = |entry: fn(&str) -> Result<Option<Entry>>| {
            let bytes = host.read_file(self.file())?.unwrap_or_default();
            let entry = text(&bytes).and_then(entry).with_context(|| format!("cannot read /{}", self.file()))?;
            anyhow::Ok(entry.map(|entry| (self.path(), entry)))
        };
        let found = match self {
            Self::Docker => read(docker::registration),
            Self::Podman => read(podman::registration),
            Self::Containerd => containerd::registration(host),
        };
        Ok(found?.map(|(file, (program, is_default))| Registration {
            is_retired: is_retired(host, &program),
            program,
            is_default,
            file,
        }))
    }

    /// What can be said of a file that may not parse.
    fn may_have_the_runtime(self, host: &Host) -> bool {
        if self == Self::Containerd {
            return containerd::may_have_the_runtime(host);
        }
        let bytes = host.read_file(self.file());
        bytes.map_or(true, |bytes| String::from_utf8_lossy(&bytes.unwrap_or_default()).contains(NAME))
    }

    /// Registers `program`. Without `as_default`, the default stays what it is. Returns whether a file changed.
    pub fn install(self, host: &Host, program: &Path, as_default: bool) -> Result<bool> {
        match self {
            Self::Docker => stand_in::replacing(self, host, program, |program| {
                buildkit::check(program)?;
                self.change(host, |text| docker::install(text, program, as_default).map(Some))
            }),
            Self::Podman => stand_in::replacing(self, host, program, |program| {
                let main = podman::main_file(host)?;
                self.change(host, |text| {
                    podman::install(&podman::allow_without_cgroups(&main, text)?, program, as_default).map(Some)
                })
            }),
            Self::Containerd => Ok(Containerd::recorded_or_found(host)?.install(host, program, as_default)?.changed),
        }
    }

    /// Takes the runtime out, and brings back the default that it replaced. Returns whether a file changed.
    ///
    /// Containers that were made with it can then no longer start. [`Self::withdraw`] looks after them.
    pub fn uninstall(self, host: &Host) -> Result<bool> {
        match self {
            Self::Containerd => containerd::uninstall(host),
            Self::Docker if host.read_file(self.file())?.is_none() => buildkit::follow_the_default(host),
            Self::Docker => self.change(host, |text| docker::uninstall(text, dockerd::may_be_running(host)).map(Some)),
            Self::Podman => self.change(host, podman::uninstall),
        }
    }

    /// Edits the one file of Docker or podman.
    fn change(self, host: &Host, edit: impl Fn(&str) -> Result<Option<String>>) -> Result<bool> {
        let changed = files::change(host, &self.path(), |text| edit(text.unwrap_or_default()))?;
        Ok((self == Self::Docker && buildkit::follow_the_default(host)?) || changed)
    }
}

fn as_text(program: &Path) -> Result<&str> {
    program.to_str().context("the runtime's path is not UTF-8, and no engine's config can hold it")
}

/// Docker reads a file with a byte-order mark, and none of the engines needs one.
fn text(bytes: &[u8]) -> Result<&str> {
    Ok(str::from_utf8(bytes).context("it is not UTF-8")?.trim_start_matches('\u{feff}'))
}
