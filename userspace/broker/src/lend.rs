//! `AllocateUserRange` and `RegisterUserNamespace`.

use std::fs::File;
use std::io::{Read, Write};
use std::ops::Range;

use isons_idmap::{BLOCK, FOREIGN};
use isons_sys::ns::{MapLine, UserNs};
use isons_sys::{Call as _, in_child};
use nix::errno::Errno;
use serde::Deserialize;
use serde_json::json;

use crate::broker::Broker;
use crate::call::{Answer, Call, NAMESPACE};
use crate::lease::{Details, Lease, MAX_DELEGATIONS};
use crate::leases::Applicant;
use crate::name::{MAX_WISH_LENGTH, Name};
use crate::refusal::{Refusal, Result};
use crate::{HOST_NAMESPACE, Size, lock, supply};

const MAP_FOREIGN: &str = "mapForeign";

#[derive(Clone, Copy, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
enum Kind {
    /// Lent ids.
    #[default]
    Managed,
    /// The caller's own.
    #[serde(rename = "self")]
    Own,
}

/// The maps that a caller asks for.
struct Request {
    /// `None` for the caller's own ids.
    size: Option<Size>,
    /// The first id inside.
    target: Option<u32>,
    /// How many blocks to delegate.
    blocks: usize,
    foreign: bool,
}

impl Request {
    fn take(call: &mut Call, pool: Range<u32>) -> Result<Self> {
        let kind = call.take::<Option<Kind>>("type")?.unwrap_or_default();
        let count: u32 = call.take("size")?;
        let size = match (kind, count) {
            (Kind::Own, 1) => None,
            (Kind::Own, _) => return Err(Refusal::invalid("size", "with the type \"self\" the size must be 1")),
            (Kind::Managed, 1) => Some(Size::Single),
            (Kind::Managed, BLOCK) => Some(Size::Block),
            (Kind::Managed, _) => return Err(Refusal::invalid("size", "the size must be 1 or 65536")),
        };
        let blocks = call.take::<Option<usize>>("delegateContainerRanges")?.unwrap_or(0);
        if blocks > MAX_DELEGATIONS {
            let reason = format!("a namespace may have {MAX_DELEGATIONS} delegated ranges");
            return Err(Refusal::namespace("TooManyDelegations", reason));
        }
        let (target, foreign) = (call.take::<Option<u32>>("target")?, call.flag(MAP_FOREIGN)?);
        let first = target.unwrap_or(0);
        let touches = |ids: Range<u32>| first < ids.end && first.saturating_add(count) > ids.start;
        let fault = if kind == Kind::Own && first != 0 {
            "with the type \"self\" the target is 0 or left out"
        } else if first.checked_add(count).is_none() {
            "the range would pass the last id, 4294967294"
        } else if (blocks > 0 && touches(pool)) || (foreign && touches(FOREIGN)) {
            "the range would cover ids that are mapped onto themselves"
        } else {
            return Ok(Self { size, target, blocks, foreign });
        };
        Err(Refusal::invalid("target", fault))
    }

    fn details(&self, delegated: Vec<u32>, parent: Option<u32>) -> Details {
        Details { own_ids: self.size.is_none(), delegated, parent, ..Details::default() }
    }

    /// The text of a map. `own` is the caller's id, as the parent namespace knows it.
    fn map(&self, lease: &Lease, own: u32) -> String {
        let mut text = match self.size {
            Some(size) => format!("{} {} {}\n", self.target.unwrap_or(0), lease.ids.start, size.count()),
            None => format!("{} {own} 1\n", self.target.unwrap_or(own)),
        };
        for start in lease.details.delegated.iter().copied().chain(self.foreign.then_some(FOREIGN.start)) {
            text += &format!("{start} {start} {BLOCK}\n");
        }
        text
    }
}

pub(crate) fn allocate(broker: &Broker, call: &mut Call) -> Result<Answer> {
    let applicant = applicant(broker, call)?;
    let request = Request::take(call, broker.supply.bounds.blocks.clone())?;
    let namespace = call.namespace(broker)?;
    call.finish()?;
    if request.size.is_some() || request.blocks > 0 || request.foreign {
        broker.supply.require_known_ids()?;
    }

    let parent = namespace.parent()?.filter(|parent| parent.inode() != HOST_NAMESPACE);
    let [mut uid_map, mut gid_map] = match &parent {
        Some(parent) => in_child::open_nested_maps(&namespace, parent)?,
        None => in_child::open_maps(&namespace)?,
    };
    if is_written(&mut uid_map)? || is_written(&mut gid_map)? {
        let reason = "the namespace has a map already, and a map is written only once";
        return Err(Refusal::invalid(NAMESPACE, reason));
    }
    make_room(broker, &namespace, &applicant, 1 + request.blocks)?;
    let own = [call.peer.uid, call.peer.gid];
    let (lease, [uid, gid]) = match &parent {
        Some(parent) => {
            let own = as_the_parent_sees(own, parent, &request)?;
            (borrow_from_parent(broker, &namespace, parent, &applicant, &request)?, own)
        }
        None => (borrow_from_pools(broker, &namespace, &applicant, &request)?, own),
    };

    if let Err(error) = write_map(&mut uid_map, &request.map(&lease, uid)) {
        broker.end([lease.serial].into());
        return Err(error);
    }
    // The namespace has the uids for good now, so the lease stays even if the rest fails.
    let mut leases = lock(&broker.leases);
    let current = leases.of(&namespace)?.clone();
    leases.note_mapped(current)?;
    drop(leases);
    write_map(&mut gid_map, &request.map(&lease, gid))?;

    let ranges = lease.ranges().map(|ids| format!("{}-{}", ids.start, ids.end - 1)).collect::<Vec<_>>().join(", ");
    let what = if ranges.is_empty() { "no ids".into() } else { format!("ids {ranges}") };
    let (foreign, uid) = (if request.foreign { " and the foreign range" } else { "" }, call.peer.uid);
    let lent = format_args!("lent {what}{foreign} to uid {uid} as {} (namespace {})", lease.name, lease.inode);
    broker.log.note(call.peer.account, lent);
    Ok(json!({ "name": lease.name }).into())
}

fn borrow_from_pools(broker: &Broker, namespace: &UserNs, applicant: &Applicant, request: &Request) -> Result<Lease> {
    loop {
        let lease = reserve(broker, namespace, applicant, request)?;
        let was_overtaken = broker.supply.was_overtaken(&lease, &broker.leases);
        if matches!(was_overtaken, Ok(false)) {
            return Ok(lease);
        }
        broker.end([lease.serial].into());
        was_overtaken?;
    }
}

fn reserve(broker: &Broker, namespace: &UserNs, applicant: &Applicant, request: &Request) -> Result<Lease> {
    let mut taken = Vec::new();
    let mut take = |size| broker.supply.take(size, broker).inspect(|ids| taken.push(ids.clone()));
    let mut borrow = || {
        let ids = request.size.map_or(Ok(0..0), &mut take)?;
        let delegated = (0..request.blocks).map(|_| Ok(take(Size::Block)?.start)).collect::<Result<_>>()?;
        lock(&broker.leases).add(namespace, applicant, ids, request.details(delegated, None))
    };
    borrow().inspect_err(|_| taken.into_iter().for_each(|ids| broker.supply.give_back(ids)))
}

/// Takes blocks that are delegated to `parent`, and that no other child of it has.
fn borrow_from_parent(
    broker: &Broker,
    namespace: &UserNs,
    parent: &UserNs,
    applicant: &Applicant,
    request: &Request,
) -> Result<Lease> {
    let unavailable = |reason| Refusal::namespace("DynamicRangeUnavailable", reason);
    let lender = lock(&broker.leases).find(parent)?.filter(|lease| lease.is_allocated()).cloned();
    let lender = lender.ok_or_else(|| unavailable("the parent namespace does not have its maps from the broker"))?;
    let wanted = request.blocks + usize::from(request.size.is_some());
    if request.size == Some(Size::Single) {
        return Err(unavailable("only ranges of 65536 are delegated to a parent namespace"));
    } else if wanted > lender.details.delegated.len() {
        return Err(unavailable("too few ranges are delegated to the parent namespace; raise delegateContainerRanges"));
    }

    let siblings: Vec<_> = lock(&broker.leases).nested_in(&lender).iter().map(|lease| lease.serial).collect();
    broker.end_if_dead(siblings);
    // The parent's root can also map the blocks by hand.
    let children = if wanted == 0 { Vec::new() } else { supply::children_of(parent.inode())? };
    let mut leases = lock(&broker.leases);
    let lent = leases.nested_in(&lender).into_iter().flat_map(Lease::ranges);
    let used: Vec<_> = children.into_iter().flat_map(|(_, ids)| ids).chain(lent).collect();
    let is_free = |&start: &u32| used.iter().all(|ids| ids.end <= start || ids.start >= start + BLOCK);
    let mut free: Vec<_> = lender.details.delegated.iter().copied().filter(is_free).take(wanted).collect();
    if free.len() < wanted {
        return Err(Refusal::namespace("NoDynamicRange", "the ranges delegated to the parent namespace are in use"));
    }
    let delegated = free.split_off(wanted - request.blocks);
    let ids = free.first().map_or(0..0, |&start| start..start + BLOCK);
    leases.add(namespace, applicant, ids, request.details(delegated, Some(lender.serial)))
}

/// The caller's uid and gid inside `parent`, which must have all that is asked for.
fn as_the_parent_sees(own: [u32; 2], parent: &UserNs, request: &Request) -> Result<[u32; 2]> {
    let maps = parent.maps()?;
    let foreign = MapLine { inside: FOREIGN.start, outside: FOREIGN.start, count: BLOCK };
    if request.foreign && !(maps.uid.contains(&foreign) && maps.gid.contains(&foreign)) {
        return Err(Refusal::invalid(MAP_FOREIGN, "the parent namespace does not map the foreign range"));
    }
    if request.size.is_some() {
        return Ok(own);
    }
    let inside = |lines: &[MapLine], id: u32| {
        let line = lines.iter().find(|line| id.wrapping_sub(line.outside) < line.count);
        line.map(|line| line.inside + (id - line.outside))
            .ok_or_else(|| Refusal::invalid("type", "the parent namespace does not map the caller's own ids"))
    };
    Ok([inside(&maps.uid, own[0])?, inside(&maps.gid, own[1])?])
}

pub(crate) fn register(broker: &Broker, call: &mut Call) -> Result<Answer> {
    let applicant = applicant(broker, call)?;
    let namespace = call.namespace(broker)?;
    call.finish()?;
    make_room(broker, &namespace, &applicant, 1)?;
    let lease = lock(&broker.leases).add(&namespace, &applicant, 0..0, Details::default())?;
    let registered = format_args!("registered namespace {} for uid {} as {}", lease.inode, call.peer.uid, lease.name);
    broker.log.note(call.peer.account, registered);
    Ok(json!({ "name": lease.name }).into())
}

/// Ends the dead leases that are in the way, so that no refusal rests on an end that went unnoticed.
fn make_room(broker: &Broker, namespace: &UserNs, applicant: &Applicant, weight: usize) -> Result<()> {
    let rivals = lock(&broker.leases).in_the_way(namespace, applicant, weight)?;
    broker.end_if_dead(rivals);
    // Some kernels have nothing that tells a namespace which registered without a map from the next in its place.
    let is_doubtful = |lease: &&Lease| {
        !lease.is_allocated() && !lease.details.is_mapped && lease.details.place.is_none_or(|place| place.birth == 0)
    };
    let doubtful = lock(&broker.leases).find(namespace)?.filter(is_doubtful).map(|lease| lease.serial);
    broker.end(doubtful.into_iter().collect());
    Ok(())
}

/// As in systemd, a user's names begin with their uid, so that nobody can take another's.
fn applicant(broker: &Broker, call: &mut Call) -> Result<Applicant> {
    let prefix = if call.peer.is_root() { String::new() } else { format!("{}-", call.peer.uid) };
    let (wanted, mangle): (String, _) = (call.take("name")?, call.flag("mangleName")?);
    let name = format!("{prefix}{wanted}");
    if !mangle && !Name::may_be_wished(&wanted) {
        let reason = format!("a name has at most {MAX_WISH_LENGTH} letters, digits, `_`, `-` or `.`");
        return Err(Refusal::invalid("name", reason));
    }
    Ok(Applicant { name, mangle, account: call.peer.account, limit: broker.limits.ranges })
}

/// Reading an empty map leaves the file at offset 0, where a write must start.
fn is_written(map: &mut File) -> Result<bool> {
    Ok(map.read(&mut [0]).to("read the namespace's map")? > 0)
}

fn write_map(map: &mut File, text: &str) -> Result<()> {
    map.write_all(text.as_bytes()).to("write the namespace's map").map_err(|error| {
        if error.errno() != Errno::EPERM {
            return error.into();
        }
        let cause = "either another writer came first, or the guard knows of a holder of the ids";
        let help = "try again with a new namespace; if the guard refused, `isons events` says why";
        Refusal::system(Errno::EPERM, format_args!("{error}: {cause}\n  help: {help}"))
    })
}
