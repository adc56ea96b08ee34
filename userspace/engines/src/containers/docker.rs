//! Docker's containers, each a directory of JSON files.

use anyhow::Result;
use isons_ranges::Host;

use super::{Container, Dependence};
use crate::{NAME, dockerd, files};

pub(super) fn containers(host: &Host) -> Result<Vec<Container>> {
    let root = dockerd::data_root(host)?;
    // With userns-remap the store is `UID.GID`, and Docker makes the namespaces itself.
    let is_remapped = |name: String| name.split_once('.').is_some_and(|(uid, _)| uid.parse::<u32>().is_ok());
    let remapped = files::list(host, &root)?.into_iter().filter(|store| is_remapped(files::name(store)));
    let mut containers = Vec::new();
    for (store, dependence) in remapped.map(|store| (store, Dependence::NameOnly)).chain([(root, Dependence::Name)]) {
        for directory in files::list(host, &store.join("containers"))? {
            let settings = directory.join("hostconfig.json");
            if files::json(host, &settings)?["Runtime"] == NAME {
                let id = files::name(&directory);
                let config = files::json(host, &directory.join("config.v2.json"))?;
                let name = config["Name"].as_str().unwrap_or(&id).trim_start_matches('/');
                containers.push(Container::new(&id, name, dependence.clone()));
            }
        }
    }
    Ok(containers)
}
