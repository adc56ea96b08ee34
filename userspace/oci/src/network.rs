//! A network namespace's sysctls and sysfs, where root inside cannot set them up.

use std::fs;

use anyhow::{Context, Result, anyhow};
use isons_idmap::Printable;
use isons_sys::channel::Channel;
use isons_sys::clone::User;
use isons_sys::mount::{Mount, Restrict};
use isons_sys::owned_ns::OwnedNs;
use nix::sched::{CloneFlags, setns};

use crate::config::Config;
use crate::sharing::Placement;
use crate::space::Space;
use crate::{ids, process};

const PING_GROUPS: &str = "net.ipv4.ping_group_range";
const FIRST_FREE_PORT: &str = "net.ipv4.ip_unprivileged_port_start";

pub(crate) fn configure(config: &mut Config, network: &Placement, space: &Space) -> Result<()> {
    let mut sysctls = config.spec.linux.sysctl.clone();
    sysctls.retain(|key, _| key.starts_with("net.") || key.starts_with("net/"));
    // Docker lets every gid ping, and the kernel refuses a bound that the namespace lacks.
    if let (Some(value), Some(maps)) = (sysctls.get_mut(PING_GROUPS), &space.maps)
        && let [Ok(low), Ok(high)] = value.split_whitespace().map(str::parse).collect::<Vec<_>>()[..]
    {
        let (low, high) = ids::clamp(&maps.gid, low, high).unwrap_or((1, 0));
        *value = format!("{low} {high}");
        config.edited["linux"]["sysctl"][PING_GROUPS] = value.as_str().into();
    }
    let Placement::Lent(namespace) = network else { return Ok(()) };
    // Capabilities do not reach a namespace of the host's, so this stands in for one, as it does under Docker.
    if config.spec.may_have("CAP_NET_BIND_SERVICE") {
        sysctls.entry(FIRST_FREE_PORT.to_owned()).or_insert("0".to_owned());
    }
    sysctls.keys().for_each(|key| config.remove_sysctl(key));
    if sysctls.is_empty() {
        return Ok(());
    }
    in_child(|| {
        setns(namespace, CloneFlags::CLONE_NEWNET).context("cannot join the network namespace")?;
        // Gids are read in the writer's user namespace. The host's uid 0 keeps its right to write there.
        let ping_groups = sysctls.remove_entry(PING_GROUPS);
        sysctls.into_iter().try_for_each(write)?;
        setns(&space.namespace, CloneFlags::CLONE_NEWUSER).context("cannot join the user namespace")?;
        ping_groups.into_iter().try_for_each(write)
    })
}

/// With every dot a slash, as crun reads it, no key leads out of /proc/sys/net.
fn write((key, value): (String, String)) -> Result<()> {
    fs::write(format!("/proc/sys/{}", key.replace('.', "/")), &value)
        .with_context(|| format!("cannot set the sysctl {} to `{}`", Printable::short(&key), Printable::short(&value)))
}

fn in_child(job: impl FnOnce() -> Result<()>) -> Result<()> {
    let (ours, theirs) = Channel::pair()?;
    let child = process::fork(User::Same, CloneFlags::empty(), move || {
        job().map_or_else(|error| theirs.send(format!("{error:#}").as_bytes(), &[]).map_or(2, |()| 1), |()| 0)
    })?;
    match (ours.receive()?, child.wait()?.status()) {
        (None, 0) => Ok(()),
        (None, status) => Err(anyhow!("the process that sets sysctls ended with status {status}")),
        (Some((message, _)), _) => Err(anyhow!("{}", String::from_utf8_lossy(&message))),
    }
}

/// A sysfs that shows the interfaces of `network`. Only that namespace's owner may mount one.
pub(crate) fn sysfs(network: &Placement) -> Result<Mount> {
    let mount = || Ok(Mount::new("sysfs", &["source=sysfs"], Restrict::default())?);
    let Placement::Lent(namespace) = network else { return mount() };
    let ours = OwnedNs::open("/proc/self/ns/net".as_ref(), CloneFlags::CLONE_NEWNET)?;
    setns(namespace, CloneFlags::CLONE_NEWNET).context("cannot join the network namespace")?;
    let mounted = mount();
    setns(&ours, CloneFlags::CLONE_NEWNET).context("cannot return to the host's network namespace")?;
    mounted
}
