//! The pods of containerd's CRI plugin, and the tasks of its other clients.

use anyhow::Result;
use isons_ranges::Host;

use super::tasks::{self, Task};
use super::{Container, Dependence, bolt};
use crate::{Containerd, NAME, files};

/// Has a directory for each pod, until that is removed.
const PODS: &str = "io.containerd.grpc.v1.cri/sandboxes";
const DATABASE: &str = "io.containerd.metadata.v1.bolt/meta.db";
const START_OF_POD: &str = r#"{"Version":"v1","Metadata":{"#;
/// Their tasks are listed as Docker's containers and as pods.
const MANAGED: [&str; 2] = ["moby", "k8s.io"];

pub(super) fn containers(host: &Host) -> Result<Vec<Container>> {
    let tasks = tasks::all(host)?;
    let mut containers = pods(host, &tasks)?;
    let others = tasks.into_iter().filter(|task| !MANAGED.contains(&task.namespace.as_str()));
    containers.extend(others.map(|task| Container::new(&task.id, &task.id, Dependence::Program(task.program))));
    Ok(containers)
}

fn pods(host: &Host, tasks: &[Task]) -> Result<Vec<Container>> {
    let root = Containerd::recorded(host)?.root(host);
    let ids: Vec<_> = files::list(host, &root.join(PODS))?.iter().map(|pod| files::name(pod)).collect();
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let database = files::read(host, &root.join(DATABASE))?.unwrap_or_default();
    let pods = bolt::objects(&database, START_OF_POD).filter_map(|object| {
        let pod = &object["Metadata"];
        let id = pod["ID"].as_str().filter(|id| ids.iter().any(|known| known == id))?;
        let names = &pod["Config"]["metadata"];
        let name = format!("{}/{}", names["namespace"].as_str()?, names["name"].as_str()?);
        // A pod that got the runtime as the default names no handler.
        let is_ours = pod["RuntimeHandler"] == NAME || tasks.iter().any(|task| task.id == id);
        is_ours.then(|| Container::new(id, &name, Dependence::Name))
    });
    Ok(pods.collect())
}
