//! Finding overlaps in n log n, however many pairs there are.

use crate::{IdKind, IdRange};

/// A range, the party that holds it, and the caller's own number for it.
#[derive(Clone, Copy)]
pub(super) struct Claim<K> {
    pub(super) range: IdRange<K>,
    pub(super) party: u64,
    pub(super) index: u32,
}

/// For each claim that overlaps another party's claim which starts no later, that pair.
pub(super) fn between_parties<K: IdKind>(mut claims: Vec<Claim<K>>) -> Vec<[Claim<K>; 2]> {
    claims.sort_unstable_by_key(|claim| (claim.range.start(), claim.index));
    // The claim that reaches furthest so far, and the furthest among all other parties.
    let (mut first, mut second): (Option<Claim<K>>, Option<Claim<K>>) = (None, None);
    let mut pairs = Vec::new();
    for claim in claims {
        let leads = first.is_some_and(|first| first.party == claim.party);
        let rival = if leads { second } else { first };
        if let Some(rival) = rival.filter(|rival| rival.range.overlaps(claim.range)) {
            pairs.push([rival, claim]);
        }
        let passes = |other: Option<Claim<K>>| other.is_none_or(|other| other.range.end() < claim.range.end());
        if passes(first) {
            second = rival;
            first = Some(claim);
        } else if !leads && passes(second) {
            second = Some(claim);
        }
    }
    pairs
}
