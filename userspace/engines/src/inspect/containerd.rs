//! containerd's containers, which keep their whole config.

use anyhow::Result;
use isons_ranges::Host;

use super::{Inspected, ask, ask_about_each};
use crate::containerd::{BUNDLES, Containerd};

/// Docker's, which has its containers there only while they run.
const DOCKERS_NAMESPACE: &str = "moby";

pub(super) fn containers(host: &Host) -> Result<Vec<Inspected>> {
    let bundles = Containerd::recorded(host)?.state(host).join(BUNDLES);
    let mut containers = Vec::new();
    for namespace in ask(&["ctr", "namespaces", "list", "--quiet"])?.lines().filter(|it| *it != DOCKERS_NAMESPACE) {
        let command = |verb| vec!["ctr", "--namespace", namespace, "containers", verb];
        for mut info in ask_about_each(&[command("list"), vec!["--quiet"]].concat(), &command("info"))? {
            let config = info["Spec"].take();
            let id = info["ID"].as_str().unwrap_or_default().to_owned();
            let labels = ["pod.namespace", "pod.name", "container.name"].map(|key| format!("io.kubernetes.{key}"));
            let names: Vec<_> = labels.iter().filter_map(|label| info["Labels"][label].as_str()).collect();
            let name = if names.is_empty() { format!("{namespace}/{id}") } else { names.join("/") };
            let root = bundles.join(namespace).join(&id).join(config["root"]["path"].as_str().unwrap_or_default());
            let layers = Vec::from_iter(root.is_dir().then_some(root));
            containers.push(Inspected { id, name, config, layers, asks_for_the_hosts_users: false });
        }
    }
    Ok(containers)
}
