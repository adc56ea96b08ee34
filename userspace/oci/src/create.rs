//! `create` and `run`.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use isons_sys::ns::UserNs;
use serde_json::{Value, json};

use crate::args::Target;
use crate::config::{Config, Spec};
use crate::crun::{self, Crun};
use crate::mounts::{self, Stage};
use crate::record::{self, Lock, Record};
use crate::report::OTHER_RUNTIME;
use crate::request::Request;
use crate::sharing::Sharing;
use crate::space::Space;
use crate::{handover, init_system, name, network};

/// The inode of the initial user namespace, on every kernel.
const INITIAL_USER_NAMESPACE: u64 = 0xefff_fffd;

pub(crate) fn create(crun: &Crun<'_>, target: &Target) -> Result<u8> {
    let mut config = Config::read(target.option("bundle").map_or(Path::new("."), Path::new))?;
    let joined = joined_container(&config.spec)?;
    if config.spec.namespace("user").is_some() && joined.is_none() {
        return crun.replace_us();
    }
    let is_host = std::fs::metadata("/proc/self/ns/user")?.ino() == INITIAL_USER_NAMESPACE;
    ensure!(is_host && nix::unistd::geteuid().is_root(), "the engine must run as the host's root; {OTHER_RUNTIME}");
    isons_sys::process::keep_exit_statuses()?;

    let (root, id) = (&crun.invocation.globals.root, &target.id);
    let request = Request::of(&config.spec)?;
    let mut sharing = Sharing::of(&config.spec, root, id, joined)?;
    let name = name::of(&config.spec, id);

    let lock = Lock::take()?;
    let others = lock.sweep()?;
    let exists = crun::status_file(root, id).exists() || Record::find(root, id)?.is_some();
    ensure!(!exists, "container `{id}` already exists");
    let space = match sharing.space(&others)? {
        Some(space) => {
            space.admit(&request).context("the container must join the user namespace of those that it shares with")?;
            space
        }
        None => Space::make(&request, &config.root(), &lock, &others)?,
    };
    let mut record = Record::new(root, id, &space)?;
    (record.name, record.bonds) = (name, sharing.bonds.clone());
    record.has_init_system = init_system::is_command_of(&config.spec);
    lock.save(&record)?;
    drop(lock);

    let status = start(crun, &mut config, &space, &sharing, &mut record);
    // It failed, or it ran in the foreground and is over.
    if !crun::status_file(root, id).exists() {
        let removed = Lock::take().and_then(|lock| lock.remove(&record));
        return status.and_then(|status| removed.map(|()| status));
    }
    status
}

/// The user namespace that the config names, if it is that of a container of ours.
///
/// podman asks for that with `--userns container:NAME`, and knows nothing of the ids that it has.
fn joined_container(spec: &Spec) -> Result<Option<UserNs>> {
    let Some(path) = spec.namespace("user").and_then(|namespace| namespace.path()) else { return Ok(None) };
    let namespace = UserNs::open(path).context("cannot join the config's user namespace")?;
    ensure!(namespace.inode() != INITIAL_USER_NAMESPACE, "the config's user namespace is the host's; {OTHER_RUNTIME}");
    let is_ours = record::containers().iter().any(|container| container.namespace == namespace.inode());
    Ok(is_ours.then_some(namespace))
}

fn start(crun: &Crun<'_>, config: &mut Config, space: &Space, sharing: &Sharing, record: &mut Record) -> Result<u8> {
    init_system::provide_for(config)?;
    network::configure(config, &sharing.network, space)?;
    handover::add_cgroup_hook(config)?;
    // Only the host's root may write this sysctl, and root inside may make the system call.
    if let Some(name) = config.spec.linux.sysctl.get("kernel.domainname").cloned() {
        config.remove_sysctl("kernel.domainname");
        config.edited["domainname"] = name.into();
    }

    let stage = Stage::enter()?;
    mounts::attach_all(&stage, config, space, sharing, |overlay| {
        record.overlay = Some(overlay.clone());
        Lock::take()?.save(record)
    })?;
    let namespaces = config.list(&["linux", "namespaces"]);
    namespaces.retain(|namespace| namespace["type"] != "user");
    namespaces.push(json!({ "type": "user", "path": stage.show_namespace(&space.namespace)? }));
    // Given maps, crun would chown whatever its standard streams are, be that /dev/null or a log file.
    if let Some(linux) = config.edited["linux"].as_object_mut() {
        linux.retain(|key, _| key != "uidMappings" && key != "gidMappings");
    }
    // Docker always sends this, and crun then fails on a kernel without the io controller.
    if let Some(resources) = config.edited.pointer_mut("/linux/resources").and_then(Value::as_object_mut) {
        resources.retain(|key, limits| key != "blockIO" || *limits != json!({}));
    }
    let edited = stage.write_config(&config.edited)?;

    handover::pipes(space)?;
    crun.run(&["--config".into(), edited.into()], |process| {
        record.crun = Some(process);
        Lock::take()?.save(record)
    })
}
