//! A network namespace's sysctls and sysfs, where root inside cannot set them up.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result, anyhow};
use isons_idmap::Printable;
use isons_sys::channel::Channel;
use isons_sys::clone::User;
use isons_sys::mount::{Mount, Restrict};
use isons_sys::owned_ns::OwnedNs;
use nix::sched::{CloneFlags, setns};

use super::space::Space;
use crate::plan::PING_GROUPS;
use crate::process;

/// `lent` is the network namespace that the engine has made, if it has.
pub(super) fn set_sysctls(sysctls: &BTreeMap<String, String>, lent: Option<&OwnedNs>, space: &Space) -> Result<()> {
    let Some(namespace) = lent.filter(|_| !sysctls.is_empty()) else { return Ok(()) };
    let mut sysctls = sysctls.clone();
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

/// A sysfs that shows the interfaces of `lent`, or else the host's. Only a network namespace's owner may mount one.
pub(super) fn sysfs(lent: Option<&OwnedNs>) -> Result<Mount> {
    let mount = || Ok(Mount::new("sysfs", &["source=sysfs"], Restrict::default())?);
    let Some(namespace) = lent else { return mount() };
    let ours = OwnedNs::open("/proc/self/ns/net".as_ref(), CloneFlags::CLONE_NEWNET)?;
    setns(namespace, CloneFlags::CLONE_NEWNET).context("cannot join the network namespace")?;
    let mounted = mount();
    setns(&ours, CloneFlags::CLONE_NEWNET).context("cannot return to the host's network namespace")?;
    mounted
}
