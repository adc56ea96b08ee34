//! containerd's tasks, Docker's among them. A task's shim runs one program for as long as it lives.

use std::path::PathBuf;

use anyhow::Result;
use isons_ranges::Host;

use crate::containerd::BUNDLES;
use crate::{Containerd, files};

/// That of the containerd which dockerd starts if the host runs none.
const DOCKERS_STATE: &str = "/run/docker/containerd/daemon";

pub(super) struct Task {
    /// containerd's namespace, such as `moby`.
    pub(super) namespace: String,
    pub(super) id: String,
    pub(super) program: PathBuf,
}

/// The tasks whose program is the runtime.
pub(super) fn all(host: &Host) -> Result<Vec<Task>> {
    let mut tasks = Vec::new();
    for state in [Containerd::recorded(host)?.state(host), DOCKERS_STATE.into()] {
        for namespace in files::list(host, &state.join(BUNDLES))? {
            for bundle in files::list(host, &namespace)? {
                let options = files::json(host, &bundle.join("options.json"))?;
                let program = options["binary_name"].as_str().map(PathBuf::from).filter(|it| super::is_runtime(it));
                let task = |program| Task { namespace: files::name(&namespace), id: files::name(&bundle), program };
                tasks.extend(program.map(task));
            }
        }
    }
    Ok(tasks)
}
