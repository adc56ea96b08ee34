//! The node's copy of `isons-oci` and crun, and containerd's handler for it.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use isons_engines::Engine;
use isons_idmap::Printable;
use isons_ranges::Host;

use crate::state;

/// The same in the image and on the node, since crun names its libraries by their whole paths.
const DIRECTORY: &str = "/opt/isons";
const PROGRAM: &str = "/opt/isons/bin/isons-oci";
/// Stands from before containerd's config changes until containerd has read it.
const RESTART_DUE: &str = "restart-due";
const NODES_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const WITHOUT: &str = "with runtime.enabled=false the chart brings only the guard";

/// The image's files below [`DIRECTORY`], in the order in which they must arrive.
pub(crate) struct Files(Vec<(PathBuf, Vec<u8>)>);

pub(crate) enum Removal {
    Done,
    /// The names of the containers that still need the runtime.
    KeptFor(Vec<String>),
}

impl Files {
    pub(crate) fn of_this_image() -> Result<Self> {
        let read = || -> std::io::Result<_> {
            let mut files = Vec::new();
            for directory in fs::read_dir(DIRECTORY)? {
                for file in fs::read_dir(directory?.path())? {
                    let path = file?.path();
                    files.push((path.clone(), fs::read(path)?));
                }
            }
            // Each set of libraries has a directory of its own, so a crun that is running keeps a whole set.
            files.sort_by_key(|(path, _)| path.parent() == Path::new(PROGRAM).parent());
            Ok(Self(files))
        };
        read().with_context(|| format!("cannot read the image's {DIRECTORY}"))
    }

    fn copy(&self) -> Result<()> {
        for (path, contents) in &self.0 {
            if fs::read(path).ok().as_ref() != Some(contents) {
                isons_ranges::replace_file(path, contents)?;
            }
            // Root inside a container runs crun too, whatever this pod's umask.
            for path in path.ancestors().take_while(|path| path.starts_with(DIRECTORY)) {
                fs::set_permissions(path, Permissions::from_mode(0o755))
                    .with_context(|| format!("cannot set the mode of {}", path.display()))?;
            }
        }
        Ok(())
    }
}

pub(crate) fn install(files: &Files) -> Result<()> {
    let host = Host::new(None)?;
    // A retired runtime would give the RuntimeClass's pods no namespace.
    let in_use = Engine::Containerd.registration(&host)?.filter(|it| !it.is_retired);
    if let Some(theirs) = in_use.as_ref().filter(|it| it.program != Path::new(PROGRAM)) {
        tracing::info!("containerd keeps the runtime that it has, {}", Printable::path(&theirs.program));
        return Ok(());
    }
    run(&["systemctl", "is-active", "containerd"])
        .with_context(|| format!("the runtime needs the systemd unit containerd.service; {WITHOUT}"))?;
    files.copy()?;
    run(&[PROGRAM, "--version"]).with_context(|| format!("the runtime does not run on this node; {WITHOUT}"))?;
    if in_use.is_none() {
        state::write(RESTART_DUE, b"")?;
        Engine::Containerd.install(&host, PROGRAM.as_ref(), false)?;
    }
    if state::read(RESTART_DUE)?.is_some()
        && let Err(error) = check_config()
    {
        Engine::Containerd.uninstall(&host)?;
        state::remove(RESTART_DUE)?;
        return Err(error.context(format!("containerd's config stays as it was; {WITHOUT}")));
    }
    restart_if_due()
}

/// Asks containerd itself, before a restart that a bad config would make its last.
fn check_config() -> Result<()> {
    ensure!(
        run(&["containerd", "config", "dump"])?.contains(PROGRAM),
        "a file under `imports` replaces the runtimes in /{}; move its CRI settings there",
        Engine::Containerd.file()
    );
    Ok(())
}

pub(crate) fn remove() -> Result<Removal> {
    let host = Host::new(None)?;
    if Engine::Containerd.registration(&host)?.is_some_and(|it| it.program.starts_with(DIRECTORY)) {
        let users: Vec<_> = isons_oci::containers().into_iter().map(|it| it.name.unwrap_or(it.id)).collect();
        if !users.is_empty() {
            return Ok(Removal::KeptFor(users));
        }
        state::write(RESTART_DUE, b"")?;
        Engine::Containerd.uninstall(&host)?;
    }
    restart_if_due()?;
    let removed = isons_sys::unless_missing(fs::remove_dir_all(DIRECTORY));
    if removed.with_context(|| format!("cannot remove {DIRECTORY}"))?.is_some() {
        tracing::info!("the runtime is removed");
    }
    Ok(Removal::Done)
}

/// Containers belong to their shims, and so outlive this.
fn restart_if_due() -> Result<()> {
    if state::read(RESTART_DUE)?.is_some() {
        tracing::info!("restarting containerd, which reads its config only at its start");
        run(&["systemctl", "restart", "containerd"])?;
    }
    state::remove(RESTART_DUE)
}

/// Runs one of the node's programs, and returns its output.
fn run(words: &[&str]) -> Result<String> {
    let shown = words.join(" ");
    let output = Command::new(words[0]).args(&words[1..]).env_clear().env("PATH", NODES_PATH).output();
    let output = output.with_context(|| format!("cannot run `{shown}`"))?;
    let said = if output.stderr.is_empty() { &output.stdout } else { &output.stderr };
    ensure!(output.status.success(), "`{shown}` ended with {}: {}", output.status, Printable::new(said.trim_ascii()));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
