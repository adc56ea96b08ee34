//! The runtime of the BuildKit inside dockerd.
//!
//! It ignores Docker's default runtime, and takes a program from the environment, once, when dockerd starts. So a
//! drop-in of the unit follows the default, and a running dockerd may still have what that said earlier.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use isons_ranges::Host;
use serde::Serialize;

use crate::{Engine, containers, dockerd, files, systemd};

const VARIABLE: &str = "DOCKER_BUILDKIT_RUNC_COMMAND";
const FILE: &str = "/etc/systemd/system/docker.service.d/50-isons.conf";
const START: &str = "# Written by `isons oci install docker --default`, and removed by `isons oci uninstall docker`.\n\
                     [Service]\nEnvironment=\"DOCKER_BUILDKIT_RUNC_COMMAND=";
const END: &str = "\"\n";
/// What systemd would otherwise interpret, and how to write it.
const ESCAPES: [(&str, &str); 3] = [("\\", "\\\\"), ("\"", "\\\""), ("%", "%%")];

/// What runs the steps of `docker build`. `None` stands for any program but the runtime.
#[derive(Debug, Serialize)]
pub struct BuildKit {
    /// The drop-in of Docker's unit.
    pub file: &'static str,
    /// The program from dockerd's next start.
    pub program: Option<PathBuf>,
    /// The program of the running dockerd.
    pub running: Option<PathBuf>,
    /// The command that makes the two the same, if they differ. It stops containers unless Docker has `live-restore`.
    pub restart: Option<&'static str>,
}

impl BuildKit {
    /// Reads the drop-in, and the environment of each dockerd.
    pub fn of(host: &Host) -> Result<Self> {
        let bytes = files::read(host, Path::new(FILE))?.unwrap_or_default();
        let program = parse(&String::from_utf8_lossy(&bytes));
        let running = dockerd::variable(host, VARIABLE)
            .into_iter()
            .map(PathBuf::from)
            .find(|it| containers::is_runtime(it) || Some(it) == program.as_ref());
        let is_due = running != program && dockerd::may_be_running(host);
        Ok(Self { file: FILE, program, running, restart: is_due.then_some("systemctl restart docker") })
    }
}

/// No unit can name such a program, and so Docker's file must not either.
pub(crate) fn check(program: &str) -> Result<()> {
    ensure!(!program.contains(char::is_control), "the runtime's path has a control character");
    Ok(())
}

/// Has the drop-in name the runtime exactly while that is Docker's default. Returns whether it changed.
pub(crate) fn follow_the_default(host: &Host) -> Result<bool> {
    let default = Engine::Docker.registration(host)?.filter(|found| found.is_default);
    let text = default.map(|found| crate::as_text(&found.program).map(render)).transpose()?;
    let changed = files::change(host, Path::new(FILE), |_| Ok(text.clone()))?;
    if changed {
        files::remove_parent_if_empty(host, Path::new(FILE));
        // Until then systemd would start dockerd with the old program, and dockerd does not start if that is gone.
        if systemd::is_running(host) {
            systemd::run(&["daemon-reload"])?;
        }
    }
    Ok(changed)
}

fn render(program: &str) -> String {
    let escaped = ESCAPES.iter().fold(program.to_owned(), |text, (plain, escaped)| text.replace(plain, escaped));
    [START, &escaped, END].concat()
}

fn parse(text: &str) -> Option<PathBuf> {
    let escaped = text.strip_prefix(START)?.split_once(END)?.0.to_owned();
    Some(ESCAPES.iter().rev().fold(escaped, |text, (plain, escaped)| text.replace(escaped, plain)).into())
}
