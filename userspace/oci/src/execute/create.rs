//! `create` and `run`.

use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use isons_sys::ns::{INITIAL_INODE, UserNs};
use isons_sys::owned_ns::OwnedNs;

use super::space::Space;
use super::stage::Stage;
use super::{gifts, helper, network, podman_copy, points, remove, second_overlay, supply, takeover};
use crate::args::Target;
use crate::config::{Config, Spec};
use crate::crun::{Crun, State};
use crate::facts::{self, Facts, Handles};
use crate::files::open_path;
use crate::overlay::EngineOverlay;
use crate::plan::{Namespace, Plan, init_system};
use crate::process::Process;
use crate::report::OTHER_RUNTIME;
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

pub(crate) fn create(crun: &Crun<'_>, target: &Target) -> Result<u8> {
    let bundle = target.option("bundle").map_or(Path::new("."), Path::new);
    let mut config = Config::read(bundle)?;
    isons_sys::process::keep_exit_statuses()?;
    remove::clear_the_way(crun.root(), &target.id)?;
    if facts::is_retired() || brings_its_own_namespace(&config.spec)? {
        return crun.replace_us();
    }
    let settings = Settings::read()?;
    let mut reserved = loop {
        match reserve(config, &settings, crun.root(), &target.id)? {
            Some(reserved) => break reserved,
            None => config = Config::read(bundle)?,
        }
    };

    let status = start(crun, &mut reserved);
    let mut record = reserved.record;
    if record.state().exists() {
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

/// podman names the user namespace of a container of ours for `--userns container:NAME`, and knows nothing of its ids.
fn brings_its_own_namespace(spec: &Spec) -> Result<bool> {
    let Some(entry) = spec.namespace("user") else { return Ok(false) };
    let Some(path) = entry.path() else { return Ok(true) };
    let namespace = UserNs::open(path).context("cannot join the config's user namespace")?;
    ensure!(namespace.inode() != INITIAL_INODE, "the config's user namespace is the host's; {OTHER_RUNTIME}");
    Ok(!facts::is_a_containers(&namespace)?)
}

/// `None` if a container that this one shares with has come meanwhile, so that the facts are out of date.
fn reserve(mut config: Config, settings: &Settings, root: &Path, id: &str) -> Result<Option<Reserved>> {
    let request = Request::of(&config.spec, settings)?;
    let has_init_system = init_system::is_expected(&config.spec, &request);
    init_system::provide_for(&mut config, &request)?;
    let (facts, Handles { partner, network, overlay }) = facts::gather(&config, &request, root, id)?;
    let plan = Plan::make(config, id, &request, settings, &facts)?;

    let (space, lock) = match &plan.namespace {
        Namespace::Joined(_) => (joined(partner, &facts)?, Lock::take()?),
        Namespace::Isolated => supply::take(1, Space::isolated)?,
        Namespace::Range(ids) => supply::take(ids.count(), |start| Space::classic(ids, start))?,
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

fn start(crun: &Crun<'_>, reserved: &mut Reserved) -> Result<u8> {
    let Reserved { plan, space, record, overlay, network } = reserved;
    network::set_sysctls(&plan.sysctls, network.as_ref(), space)?;
    plan.mounts.points.iter().try_for_each(points::make)?;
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
    let config = stage.finish(plan, network.as_ref())?;

    gifts::pipes(space)?;
    crun.run_on(&config, |process| {
        if let store::Stage::Creating { crun, .. } = &mut record.stage {
            *crun = Some(process);
        }
        Lock::take()?.save(record)
    })
}
