//! What `docker inspect` and `podman inspect` print, as an OCI config.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::Result;
use isons_sys::ns::INITIAL_INODE;
use serde_json::{Value, json};

use super::{Inspected, ask, ask_about_each};
use crate::Engine;
use crate::containerd::{BUNDLES, STATE};

/// Those of Docker's default capabilities that a user namespace can take the effect from. podman lists them all itself.
const DOCKERS_DEFAULTS: [&str; 2] = ["CAP_NET_BIND_SERVICE", "CAP_NET_RAW"];
/// These stand for the rest where Docker gives every capability.
const AMONG_ALL: [&str; 6] =
    ["CAP_NET_ADMIN", "CAP_SYS_ADMIN", "CAP_SYS_MODULE", "CAP_SYS_TIME", "CAP_NET_BIND_SERVICE", "CAP_NET_RAW"];

pub(super) fn containers(engine: Engine) -> Result<Vec<Inspected>> {
    let name = engine.name();
    let is_remapped =
        engine == Engine::Docker && ask(&[name, "info", "--format", "{{.SecurityOptions}}"])?.contains("name=userns");
    let answers = ask_about_each(&[name, "ps", "--all", "--quiet", "--no-trunc"], &[name, "container", "inspect"])?;
    Ok(answers.iter().map(|answer| convert(&answer[0], engine, is_remapped)).collect())
}

fn convert(container: &Value, engine: Engine, is_remapped: bool) -> Inspected {
    let settings = &container["HostConfig"];
    let asks_for_the_hosts_users = settings["UsernsMode"] == "host";
    let mut namespaces = vec![json!({ "type": "mount" })];
    if is_remapped && !asks_for_the_hosts_users || settings["IDMappings"].is_object() {
        namespaces.push(json!({ "type": "user" }));
    }
    for (kind, key) in [("pid", "PidMode"), ("ipc", "IpcMode"), ("network", "NetworkMode")] {
        let is_lent = engine == Engine::Podman && kind == "network" && settings[key] != "none";
        let path = if is_lent { "/run/netns/engine" } else { "" };
        namespaces.extend((settings[key] != "host").then(|| json!({ "type": kind, "path": path })));
    }
    let bind = |mount: &Value| {
        let options = ["rbind", mount["Propagation"].as_str().unwrap_or_default()];
        json!({ "type": "bind", "source": mount["Source"], "destination": mount["Destination"], "options": options })
    };
    let has_a_source = |mount: &&Value| mount["Source"].as_str().is_some_and(|source| source.starts_with('/'));
    let mounts: Vec<_> = items(&container["Mounts"]).filter(has_a_source).map(bind).collect();
    let is_shared =
        items(&container["Mounts"]).any(|mount| ["shared", "rshared"].iter().any(|it| mount["Propagation"] == *it));
    let annotations = [&settings["Annotations"], &container["Config"]["Annotations"]];
    let is_privileged = settings["Privileged"] == true;
    // A name's number is not known here, and only root's is special.
    let user = container["Config"]["User"].as_str().unwrap_or_default().split(':').next().unwrap_or_default();
    let uid = user.parse().unwrap_or(u32::from(!["", "root"].contains(&user)));
    let added = capabilities(&settings["CapAdd"]);
    let config = json!({
        "root": { "path": "/" },
        "process": {
            "user": { "uid": uid },
            "apparmorProfile": container["AppArmorProfile"],
            "capabilities": {
                "bounding": bounding(container, &added),
                "ambient": (engine == Engine::Podman).then_some(&added),
            },
        },
        "mounts": mounts,
        "annotations": annotations.into_iter().find(|it| it.is_object()),
        "linux": { "rootfsPropagation": is_shared.then_some("rshared"), "namespaces": namespaces, "resources": { "devices": [{ "allow": is_privileged }] } },
    });
    let text = |key: &str| container[key].as_str().unwrap_or_default().trim_start_matches('/').to_owned();
    Inspected { id: text("Id"), name: text("Name"), config, layers: layers(container), asks_for_the_hosts_users }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Docker keeps each as it was typed.
fn capabilities(list: &Value) -> Vec<String> {
    let names = items(list).filter_map(Value::as_str).map(str::to_uppercase);
    names.map(|name| format!("CAP_{}", name.trim_start_matches("CAP_"))).collect()
}

fn bounding(container: &Value, added: &[String]) -> Vec<String> {
    if let Some(listed) = container.get("BoundingCaps") {
        return capabilities(listed);
    }
    let has_all = |names: &[String]| names.iter().any(|name| name == "CAP_ALL");
    let dropped = capabilities(&container["HostConfig"]["CapDrop"]);
    let given: &[&str] = match () {
        () if has_all(added) || container["HostConfig"]["Privileged"] == true => &AMONG_ALL,
        () if has_all(&dropped) => &[],
        () => &DOCKERS_DEFAULTS,
    };
    let kept = given.iter().map(|name| name.to_string()).filter(|name| !dropped.contains(name));
    kept.chain(added.iter().cloned()).collect()
}

fn layers(container: &Value) -> Vec<PathBuf> {
    let store = &container["GraphDriver"]["Data"];
    let named = [&store["UpperDir"], &store["LowerDir"]].into_iter().filter_map(Value::as_str);
    let mut layers: Vec<_> = named.flat_map(|paths| paths.split(':')).map(PathBuf::from).collect();
    layers.extend(container["Rootfs"].as_str().filter(|path| !path.is_empty()).map(PathBuf::from));
    // A container that has a user namespace shows the host's ids in /proc, but its engine's mount has plain ones.
    let process = PathBuf::from(format!("/proc/{}", container["State"]["Pid"]));
    if layers.is_empty()
        && let Ok(users) = fs::metadata(process.join("ns/user"))
    {
        let containerds =
            format!("{STATE}/{BUNDLES}/moby/{}/config.json", container["Id"].as_str().unwrap_or_default());
        let engines = || {
            let config: Value = serde_json::from_slice(&fs::read(containerds).ok()?).ok()?;
            config["root"]["path"].as_str().map(PathBuf::from)
        };
        layers.extend(if users.ino() == INITIAL_INODE { Some(process.join("root")) } else { engines() });
    }
    layers
}
