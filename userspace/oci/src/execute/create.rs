//! `create` and `run`.

use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use isons_sys::ns::UserNs;
use isons_sys::owned_ns::OwnedNs;

use super::space::Space;
use super::stage::Stage;
use super::{
    apparmor, device_nodes, hand_over, helper, hook_root, host_ids, mount_points, network, podman_copy, remove,
    second_overlay, takeover,
};
use crate::args::Line;
use crate::config::{Config, Spec};
use crate::crun::{Crun, State};
use crate::facts::{self, Facts, Handles};
use crate::files::{in_memory, open_path};
use crate::overlay::EngineOverlay;
use crate::plan::host::{self, Need};
use crate::plan::{Namespace, Plan, devices, init_system};
use crate::process::Process;
use crate::report;
use crate::request::Request;
use crate::settings::Settings;
use crate::store::{self, Key, Lock, Record};

/// A container that has its record and its user namespace, and nothing else yet.
struct Reserved {
    plan: Plan,
    space: Space,
    record: Record,
    /// The overlay whose layers must be mounted again, because the kernel cannot idmap it.
    overlay: Option<EngineOverlay>,
    network: Option<OwnedNs>,
}

pub(crate) fn create(crun: &Crun<'_>, line: &Line) -> Result<u8> {
    let bundle = line.options.text("bundle").map_or(Path::new("."), Path::new);
    let config = Config::read(bundle)?;
    isons_sys::process::keep_exit_statuses()?;
    remove::clear_the_way(crun.root(), &line.id)?;
    if facts::is_retired() || brings_its_own_namespace(&config.spec)? {
        return leave_to_crun(crun, line, bundle);
    }
    let settings = Settings::read()?;
    let request = Request::of(&config.spec, &settings)?;
    let mut config = Some(config);
    let mut reserved = loop {
        let config = config.take().map_or_else(|| Config::read(bundle), Ok)?;
        match reserve(config, &request, &settings, crun, &line.id).map_err(anyhow::Error::downcast::<Need>) {
            Ok(Some(reserved)) => break reserved,
            Ok(None) => {}
            Err(Ok(Need(why))) if host::is_granted(&request, &settings) => {
                let message = format!("container {} runs without a user namespace, by `needs_host`: {why}", line.id);
                report::warning(crun.globals(), &message);
                return leave_to_crun(crun, line, bundle);
            }
            Err(error) => return Err(error.map_or_else(|other| other, Into::into)),
        }
    };

    let status = start(crun, line, &mut reserved);
    let mut record = reserved.record;
    // BuildKit goes on to use and unmount the root at once, while its `delete` runs in the background.
    let is_over_and_kept = line.options.is_on("keep") && record.state().init().is_none();
    if record.state().exists() && !is_over_and_kept {
        record.stage = store::Stage::Created;
        Lock::take()?.save(&record)?;
        if let Some(init) = record.state().init().filter(|_| reserved.plan.is_podmans) {
            // Without fanotify, a copy into the running container fails, and all else works.
            let _ = podman_copy::attend(&Key::of(&record.root, &record.id), init);
        }
        return status;
    }
    // It failed, or it ran in the foreground and is over.
    let removed = remove::remove_own(record);
    status.and_then(|status| removed.map(|()| status))
}

/// Runs the container with no namespace of ours.
fn leave_to_crun(crun: &Crun<'_>, line: &Line, bundle: &Path) -> Result<u8> {
    if !facts::lacks_io_controller() {
        return crun.replace_us(line);
    }
    let mut config = Config::read(bundle)?;
    config.remove_empty_io_limits();
    let (_file, path) = in_memory(&config.edited).context("cannot copy the config")?;
    let mut line = line.clone();
    line.options.set("config", path);
    crun.replace_us(&line)
}

/// podman names the user namespace of a container of ours for `--userns container:NAME`, and knows nothing of its ids.
fn brings_its_own_namespace(spec: &Spec) -> Result<bool> {
    let Some(entry) = spec.namespace("user") else { return Ok(false) };
    let Some(path) = entry.path() else { return Ok(true) };
    let namespace = UserNs::open(path).context("cannot join the config's user namespace")?;
    Ok(namespace.inode() != facts::own_users()? && !facts::is_a_containers(&namespace)?)
}

/// `None` if a container that this one shares with has come meanwhile, so that the facts are out of date.
fn reserve(
    mut config: Config,
    request: &Request,
    settings: &Settings,
    crun: &Crun<'_>,
    id: &str,
) -> Result<Option<Reserved>> {
    let root = crun.root();
    let has_a_profile = config.spec.process.has_apparmor_profile();
    let has_init_system = init_system::is_expected(&config.spec, request);
    init_system::provide_for(&mut config, request)?;
    let inner_devices = facts::devices_in_volumes(&config);
    devices::provide_for(&mut config, &inner_devices)?;
    let (facts, Handles { partner, network, overlay }) = facts::gather(&config, request, settings, root, id)?;
    let plan = Plan::make(config, id, request, settings, &facts)?;
    if has_a_profile {
        crun.require_apparmor()?;
        apparmor::shed_mere_names();
    }

    let (space, lock) = match &plan.namespace {
        Namespace::Joined(_) => (joined(partner, &facts)?, Lock::take()?),
        Namespace::Isolated => host_ids::take(1, Space::isolated)?,
        Namespace::Range(ids) => host_ids::take(ids.count(), |start| Space::classic(ids, start))?,
    };
    let is_new = facts.sharing.partners.is_empty();
    if is_new && facts.sharing.shares.iter().any(|shared| facts::partner_by(shared).is_some()) {
        return Ok(None);
    }
    ensure!(!State::of(root, id).exists() && Key::of(root, id).read()?.is_none(), "container `{id}` already exists");
    let overlay = match overlay {
        Some(overlay) if facts::cannot_idmap(open_path(&plan.mounts.root)?, &space.namespace)? => {
            Some(overlay.with_context(|| cannot_give_root(&plan))?)
        }
        _ => None,
    };
    let descriptor = space.namespace.as_fd().as_raw_fd();
    let record = Record {
        version: store::VERSION,
        root: root.to_owned(),
        id: id.to_owned(),
        name: facts.name,
        stage: store::Stage::Creating { runtime: Process::current()?, descriptor, crun: None },
        namespace: space.namespace.inode(),
        owner: space.namespace.owner()?.as_raw(),
        maps: space.maps.clone(),
        shares: facts.sharing.shares,
        has_init_system,
        overlay: overlay.clone().filter(|overlay| overlay.work().is_some()),
        twin_overlay: None,
    };
    lock.add(&record)?;
    Ok(Some(Reserved { plan, space, record, overlay, network }))
}

fn joined(namespace: Option<UserNs>, facts: &Facts) -> Result<Space> {
    let (namespace, partner) =
        namespace.zip(facts.sharing.partners.first()).context("there is no namespace to join")?;
    Ok(Space { namespace, maps: partner.maps.clone() })
}

fn cannot_give_root(plan: &Plan) -> String {
    format!("cannot give the container its root file system {}", Printable::path(&plan.mounts.root))
}

fn start(crun: &Crun<'_>, line: &Line, reserved: &mut Reserved) -> Result<u8> {
    let Reserved { plan, space, record, overlay, network } = reserved;
    network::set_sysctls(&plan.sysctls, network.as_ref(), space)?;
    plan.mounts.points.iter().try_for_each(mount_points::make)?;
    let key = Key::of(&record.root, &record.id);
    let stand_in = record.overlay.as_ref().map(|overlay| takeover::begin(&key, overlay)).transpose();
    let stand_in = stand_in.with_context(|| cannot_give_root(plan))?;

    let stage = Stage::enter(space, &plan.mounts)?;
    let root = match overlay {
        Some(overlay) => second_overlay::mount(overlay, space),
        None => stage.attach_root(),
    };
    root.with_context(|| cannot_give_root(plan))?;
    if let Some(stand_in) = stand_in {
        helper::start(stand_in, record).with_context(|| cannot_give_root(plan))?;
    }
    if plan.has_hooks {
        hook_root::prepare().context("cannot prepare the root file system for the config's hooks")?;
    }
    let mut line = line.clone();
    line.options.set("config", stage.finish(plan, network.as_ref())?);

    hand_over::pipes(space)?;
    let status = crun.run_after(&line, |process| {
        if let store::Stage::Creating { crun, .. } = &mut record.stage {
            *crun = Some(process);
        }
        Lock::take()?.save(record)
    })?;
    device_nodes::reclaim_null(space).map(|()| status)
}
