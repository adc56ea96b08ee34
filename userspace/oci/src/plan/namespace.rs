//! Which user namespace a container gets.

use anyhow::{Context, Result, bail, ensure};
use isons_idmap::{IdRange, Printable};

use super::ids::{self, ABOVE_THE_BROKER, InsideIds};
use crate::config::Spec;
use crate::facts::{Facts, Owners, Partner};
use crate::request::{Mode, Request};
use crate::settings::{self, Settings};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Namespace {
    /// The partner's, with its ids unless it is isolated.
    Joined(Option<InsideIds>),
    Isolated,
    Range(InsideIds),
}

impl Namespace {
    /// `None` if it has every id.
    pub(super) fn ids(&self) -> Option<&InsideIds> {
        match self {
            Self::Joined(ids) => ids.as_ref(),
            Self::Isolated => None,
            Self::Range(ids) => Some(ids),
        }
    }
}

pub(super) fn choose(
    spec: &Spec,
    id: &str,
    request: &Request,
    settings: &Settings,
    facts: &Facts,
) -> Result<Namespace> {
    let named = named(spec, facts)?;
    match &facts.sharing.partners[..] {
        [] => {}
        [partner] => {
            let joined = join(partner, request, &named, &facts.owners);
            return joined.context("the container must join the user namespace of those that it shares with");
        }
        _ => {
            bail!("the container shares namespaces with containers of different user namespaces, and can join only one")
        }
    }
    if let Some(pod) = spec.cri("sandbox-id").filter(|sandbox| *sandbox != id) {
        bail!("the pod's sandbox {} is not running under this runtime", Printable::short(pod));
    }
    match (request.mode, facts.why_not_isolated) {
        (Some(Mode::Isolated), Some(why)) => bail!("isons.mode=isolated cannot be had: {why}"),
        (Some(Mode::Isolated) | None, None) => Ok(Namespace::Isolated),
        _ => range(request, settings, &named, facts).map(Namespace::Range),
    }
}

/// The ids that the config names.
fn named(spec: &Spec, facts: &Facts) -> Result<Owners> {
    let mut named = ids::of_user(&spec.process.user);
    named.gids.extend(&facts.volume_groups);
    // devpts, for one, names the group of terminals.
    let options = spec.mounts.iter().filter(|mount| !mount.is_bind()).flat_map(|mount| &mount.options);
    for (key, id) in options.filter_map(|option| option.split_once('=')) {
        match key {
            "uid" => named.uids.extend(id.parse::<u32>()),
            "gid" => named.gids.extend(id.parse::<u32>()),
            _ => {}
        }
    }
    let last = u32::MAX;
    ensure!(!named.uids.contains(&last) && !named.gids.contains(&last), "{last} is not a uid or a gid");
    Ok(named)
}

/// Refuses a container that would not get what it asks for.
fn join(partner: &Partner, request: &Request, named: &Owners, image: &Owners) -> Result<Namespace> {
    // A user namespace's owner may enter it, and would be root over the container's volumes.
    let owner = partner.owner;
    ensure!(owner == 0 || partner.is_a_containers, "it belongs to uid {owner}, who would own the container");
    let Some(ids) = partner.maps.as_ref().map(InsideIds::of) else {
        ensure!(request.mode != Some(Mode::Range), "that namespace is isolated, and the annotations ask for a range");
        return Ok(Namespace::Joined(None));
    };
    ensure!(request.mode != Some(Mode::Isolated), "that namespace has a range, and isons.mode is `isolated`");
    let size = request.size.unwrap_or(1);
    ensure!(ids.uid.covers(IdRange::constant(0, size)), "that namespace lacks some of the ids 0-{}", size - 1);
    ids.require(named)?;
    // The engine would leave such files out of an export, and say nothing.
    if let Some((kind, id)) = ids.first_missing(image) {
        let file = settings::FILE;
        bail!(
            "the image has files of {kind} {id}, which that namespace lacks; add it to `ids` in {file}, and start both anew"
        );
    }
    Ok(Namespace::Joined(Some(ids)))
}

fn range(request: &Request, settings: &Settings, named: &Owners, facts: &Facts) -> Result<InsideIds> {
    let first = IdRange::constant(0, request.size.unwrap_or(settings.size));
    let given = || settings.ids.iter().copied().chain([first]);
    let mut ids = InsideIds { uid: given().collect(), gid: given().map(IdRange::cast).collect() };
    ids.add(named);
    ids.add(&facts.volume_owners);
    let without_image = ids.count();
    ids.add(&facts.owners);
    ids.add_accounts(&facts.accounts);
    let file = settings::FILE;
    let claimed = ids.count() - without_image;
    ensure!(
        claimed <= settings.max_size,
        "the image's files, passwd, group, subuid and subgid name {claimed} further ids; raise `max_size` in {file}"
    );
    // No host id has more digits than this one, so no map's text is longer.
    ids.maps(ABOVE_THE_BROKER).with_context(|| {
        format!("the ids of the container and its image do not fit in a map; cover scattered ones by `size` or `ids` in {file}")
    })?;
    Ok(ids)
}
