//! The pool from which kubelet picks the ids of pods with `hostUsers: false`. It looks at no other holder.

use isons_doctor::Outcome;
use isons_idmap::subid::SubidFile;
use isons_idmap::{BLOCK, FOREIGN, Gids, IdKind, IdRange, IdSet, Uids};

use crate::{Holder, Host, Reservations, Result};

const USER: &str = "kubelet";
/// kubelet wants a block for each pod that the node may have, which is 110 by default and seldom over 250.
const SUGGESTED_IDS: u32 = 256 * BLOCK;
/// Above that, some programs take an id for a negative number.
const SUGGESTED_END: u32 = FOREIGN.start;

/// `None` on a host without kubelet.
pub(crate) fn check(host: &Host) -> Option<Result<Outcome>> {
    (host.exists("var/lib/kubelet") || host.find_program("kubelet").is_some()).then(|| examine(host))
}

fn examine(host: &Host) -> Result<Outcome> {
    let (files, owner) = (host.subid_files()?, host.owner(USER)?);
    let entry = files.uid.entries_of(&owner).find(|entry| entry.enabled).and_then(|entry| entry.range());
    // kubelet reads its entry through getsubids, and only if it has an account.
    let can_read = host.passwd()?.find(USER)?.is_some() && host.find_program("getsubids").is_some();
    let pool = entry.filter(|_| can_read).unwrap_or(IdRange::constant(BLOCK, u32::MAX - BLOCK));
    let overlaps = [first_overlap(host, &files.uid, pool)?, first_overlap::<Gids>(host, &files.gid, pool.cast())?];
    let Some(overlap) = overlaps.into_iter().flatten().next() else {
        return Ok(Outcome::ok(format_args!("kubelet's pool, {pool}, overlaps no subid entry and no named range")));
    };
    let mut steps = Vec::new();
    if !can_read {
        steps.push(format!("have the account (`useradd --system {USER}`) and the program getsubids"));
    }
    if can_read || entry.is_none() {
        steps.push(match free_pool(host)? {
            Some(ids) => format!("make `{USER}:{}:{}` its one entry in subuid and in subgid", ids.start(), ids.count()),
            None => format!("free {SUGGESTED_IDS} ids in a row for its entry in subuid and subgid"),
        });
    }
    Ok(Outcome::missing(
        format_args!("kubelet gives pods with `hostUsers: false` ids from {pool}, which overlaps {overlap}"),
        format_args!("{}; then drain the node and restart kubelet", steps.join(", and ")),
    ))
}

fn first_overlap<K: IdKind>(host: &Host, file: &SubidFile<K>, pool: IdRange<K>) -> Result<Option<String>> {
    let (owner, ranges) = (host.owner(USER)?, host.stored()?);
    let entries = file.entries().filter(|entry| !owner.is(entry.owner)).filter_map(|entry| Holder::entry(host, &entry));
    let mut holders = ranges.iter().flat_map(Holder::range).chain(entries);
    Ok(holders.find(|holder| holder.ids.overlaps(pool)).map(|holder| holder.party.to_string()))
}

/// The lowest whole blocks that nothing has set aside.
fn free_pool(host: &Host) -> Result<Option<IdRange<Uids>>> {
    let mut reservations = Reservations::new(host.clone());
    let free = IdSet::from(IdRange::constant(BLOCK, SUGGESTED_END - BLOCK)).without(&reservations.current()?.either());
    let free = free.without(&host.directory_ids());
    Ok(free.stretches().iter().find_map(|stretch| {
        let ids = IdRange::new(stretch.start().get().next_multiple_of(BLOCK), SUGGESTED_IDS).ok()?;
        stretch.covers(ids).then_some(ids)
    }))
}
