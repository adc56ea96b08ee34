//! The name that people know a container by. No standard carries it, so each engine has its own way.

use std::fs;

use isons_idmap::Printable;
use serde::Deserialize;

use crate::config::Spec;
use crate::files::read_limited;

/// The name, safe to show.
pub(super) fn of(spec: &Spec, id: &str) -> Option<String> {
    let name = annotated(spec).or_else(|| dockers(spec, id)).or_else(|| podmans(id))?;
    Some(Printable::short(&name).to_string())
}

/// `NAMESPACE/POD/CONTAINER` under Kubernetes, or nerdctl's name.
fn annotated(spec: &Spec) -> Option<String> {
    let parts = ["sandbox-namespace", "sandbox-name", "container-name"];
    let name = parts.iter().filter_map(|part| spec.cri(part)).collect::<Vec<_>>().join("/");
    if name.is_empty() { spec.annotations.get("nerdctl/name").cloned() } else { Some(name) }
}

/// Docker's own record lies beside the file that it mounts as /etc/hostname.
fn dockers(spec: &Spec, id: &str) -> Option<String> {
    #[derive(Deserialize)]
    struct Stored {
        #[serde(rename = "Name")]
        name: String,
    }
    let containers = spec.mounts.iter().filter_map(|mount| mount.source.parent()?.parent());
    let mut files = containers.filter(|it| it.ends_with("containers")).map(|it| it.join(id).join("config.v2.json"));
    let Stored { name } = serde_json::from_slice(&files.find_map(|file| read_limited(&file).ok())?).ok()?;
    Some(name.trim_start_matches('/').to_owned())
}

/// podman tells conmon, which is our parent: `-c ID ... -n NAME`.
fn podmans(id: &str) -> Option<String> {
    let line = fs::read_to_string(format!("/proc/{}/cmdline", nix::unistd::getppid())).ok()?;
    let after = |option| line.split('\0').skip_while(|word| *word != option).nth(1);
    (after("-c")? == id).then(|| after("-n"))?.map(str::to_owned)
}
