//! Turns events into the narrowest policy that allows them.

use std::collections::{BTreeMap, BTreeSet};

use isons_ebpf_common::{CgroupPath, Ids, MAX_RULES};
use isons_idmap::{IdRange, IdSet, Kind, Uids};

use crate::config::Manifest;
use crate::policy::Share;
use crate::{Error, Event, Journal, Policy, Result, pins};

/// What [`suggest`] came to.
#[derive(Debug)]
pub struct Suggestion {
    /// The running policy, with rules for the overlaps in the events.
    pub policy: Policy,
    /// Events that are no longer kept, and so are not allowed for.
    pub lost: u64,
}

/// The narrowest policy that allows what the running guard has seen.
pub fn suggest() -> Result<Suggestion> {
    let mut policy = pins::read_active(Manifest::read)?.ok_or(Error::NotRunning)?.config.policy;
    let batch = Journal::default().read()?.ok_or(Error::NotRunning)?;
    for share in narrowest(&batch.events) {
        if !policy.shares.contains(&share) {
            policy.shares.push(share);
        }
    }
    if policy.shares.len() > MAX_RULES {
        return Err(Error::TooManyRules(policy.shares.len()));
    }
    Ok(Suggestion { policy, lost: batch.lost })
}

/// Owners and cgroups, as in a rule.
type Members = (BTreeSet<u32>, BTreeSet<String>);

/// A rule for each pair of parties and each stretch of ids that they had in common.
fn narrowest(events: &[Event]) -> Vec<Share> {
    let mut overlaps = BTreeMap::<Members, [Vec<Ids>; 2]>::new();
    for event in events {
        let Some((holder, wanted)) = event.holder.as_ref().zip(event.wanted.ids) else { continue };
        let Some(held) = holder.ids else { continue };
        let parties = [&event.wanted, holder];
        // No uid names an isolated owner, and no pattern an unknown cgroup. The rule must then match any.
        let owners = parties.iter().filter(|_| !event.isolated).map(|party| party.owner_uid).collect();
        let cgroups = parties.iter().map(|party| pattern(&party.raw_cgroup)).collect::<Option<_>>().unwrap_or_default();
        let by_kind = overlaps.entry((owners, cgroups)).or_default();
        by_kind[usize::from(event.kind == Kind::Gid)].push(wanted.ids().intersection(held.ids()));
    }

    let mut shares: Vec<Share> = Vec::new();
    for ((owners, cgroups), by_kind) in overlaps {
        let [uids, gids] = by_kind.map(join);
        for index in 0..uids.len().max(gids.len()) {
            let ids = [uids.get(index).copied(), gids.get(index).copied()];
            let mut share = Share { owners: owners.clone(), cgroups: cgroups.clone(), ids };
            // Many services on one range are one rule, rather than one for each pair.
            while let Some(at) = shares.iter().position(|other| same_group(other, &share)) {
                share.cgroups.extend(shares.remove(at).cgroups);
            }
            shares.push(share);
        }
    }
    shares
}

fn same_group(a: &Share, b: &Share) -> bool {
    a.ids == b.ids && a.owners == b.owners && !a.cgroups.is_disjoint(&b.cgroups)
}

/// The first and last id of each stretch. The kind makes no difference to that.
fn join(ranges: Vec<Ids>) -> Vec<(u32, u32)> {
    let ranges = ranges.into_iter().filter_map(|ids| IdRange::inclusive(ids.first.into(), ids.last.into()).ok());
    let joined: IdSet<Uids> = ranges.collect();
    joined.stretches().iter().map(|stretch| (stretch.start().get(), stretch.last().get())).collect()
}

/// The cgroup itself, or as much of its start as is known and is plain text.
fn pattern(cgroup: &CgroupPath) -> Option<String> {
    let bytes: Vec<u8> = cgroup.bytes().collect();
    let is_plain = |c: &char| *c != '*' && (*c == ' ' || c.is_ascii_graphic() || c.is_alphanumeric());
    let plain: String = bytes.utf8_chunks().next()?.valid().chars().take_while(is_plain).collect();
    Some(match plain.strip_suffix('/') {
        Some("") if bytes.len() == 1 => plain,
        Some(path) if plain.len() == bytes.len() && cgroup.is_whole() => path.to_owned(),
        _ => plain + "*",
    })
}
