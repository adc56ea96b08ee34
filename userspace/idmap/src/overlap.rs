//! Finding overlaps in one pass, however many pairs there are.

use crate::{IdKind, IdRange, Side};

/// Takes ranges in the order of their starts, each with the party that holds it and a tag of the caller's. For each
/// range that overlaps an earlier one of another party, it yields the two tags, the earlier first, and the common ids.
pub fn between_parties<K: IdKind, S: Side, Party: Copy + PartialEq, Tag: Copy>(
    by_start: impl IntoIterator<Item = (IdRange<K, S>, Party, Tag)>,
) -> impl Iterator<Item = (Tag, Tag, IdRange<K, S>)> {
    // The range that reaches furthest so far, and the furthest among all other parties.
    let mut furthest = [None::<(IdRange<K, S>, Party, Tag)>; 2];
    by_start.into_iter().filter_map(move |held @ (ids, party, tag)| {
        let [first, second] = furthest;
        let leads = first.is_some_and(|(_, leader, _)| leader == party);
        let rival = if leads { second } else { first };
        let [passes_first, passes_second] =
            furthest.map(|other| other.is_none_or(|(other, ..)| other.end() < ids.end()));
        if passes_first {
            furthest = [Some(held), rival];
        } else if !leads && passes_second {
            furthest[1] = Some(held);
        }
        let (rival_ids, _, rival_tag) = rival?;
        Some((rival_tag, tag, rival_ids.intersection(ids)?))
    })
}
