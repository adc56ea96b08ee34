//! The sweep of `Analysis` against a comparison of every pair.

use std::collections::BTreeSet;

use isons_idmap::accounts::{self, Accounts};
use isons_idmap::subid::SubidFile;
use isons_idmap::subid::check::Analysis;
use proptest::prelude::*;

const PASSWD: &[u8] = b"ann:x:20:20\nben:x:45:45\ncy:x:70:70\n";

/// Those of parties 0 to 2.
const UIDS: [u32; 3] = [20, 45, 70];
const ADMINISTRATOR: u8 = 4;

/// A spelling, and the party that it means.
const OWNERS: [(&str, u8); 8] =
    [("ann", 0), ("20", 0), ("!ann", 0), ("ben", 1), ("cy", 2), ("gone", 3), ("root", 4), ("lxd", 4)];

/// An owner, a start and a count.
type Entry = ((&'static str, u8), u32, u32);

fn starts() -> impl Strategy<Value = u32> {
    prop_oneof![1 => prop::sample::select(&UIDS[..]), 4 => 0..80u32]
}

fn holds_an_account(&(_, start, count): &Entry) -> bool {
    UIDS.iter().any(|uid| (start..start + count).contains(uid))
}

/// Whether the entry is just the uid of an account that its owner may act as.
fn is_shared(&((_, party), start, count): &Entry) -> bool {
    let account = (0..).zip(UIDS).find(|&(_, uid)| uid == start);
    count == 1 && account.is_some_and(|(account, _)| party == account || party == ADMINISTRATOR)
}

proptest! {
    #![proptest_config(super::seeded(2000))]

    #[test]
    fn no_overlap_is_missed_and_none_is_made_up(
        entries in prop::collection::vec((prop::sample::select(&OWNERS[..]), starts(), prop_oneof![Just(1), 1..25u32]), 0..9),
    ) {
        let text: String = entries.iter().map(|((owner, _), start, count)| format!("{owner}:{start}:{count}\n")).collect();
        let uids = SubidFile::new(text.into());
        let gids = SubidFile::new(Vec::new());
        let accounts = Accounts { users: accounts::passwd(PASSWD).collect(), ..Accounts::default() };
        let findings = Vec::from_iter(Analysis::new(&uids, &gids, &accounts, &mut |_, _| false).findings());
        let with_code = |code| findings.iter().filter(move |finding| finding.code() == code);
        let lines_of = |code| Vec::from_iter(with_code(code).map(|finding| finding.line));
        let lines_where = |holds: &dyn Fn(&Entry) -> bool| {
            Vec::from_iter((1..).zip(&entries).filter(|(_, entry)| holds(entry)).map(|(line, _)| line))
        };
        prop_assert_eq!(lines_of("shared"), lines_where(&is_shared));
        prop_assert_eq!(lines_of("account"), lines_where(&|entry| holds_an_account(entry) && !is_shared(entry)));

        let clash = |one: usize, other: usize| {
            let ((_, a), a_start, a_count) = entries[one];
            let ((_, b), b_start, b_count) = entries[other];
            let are_subordinate = !is_shared(&entries[one]) && !is_shared(&entries[other]);
            are_subordinate && a != b && a_start < b_start + b_count && b_start < a_start + a_count
        };
        let mut named = BTreeSet::new();
        for finding in with_code("overlap") {
            let message = finding.to_string();
            let other = message.split_once("(subuid:").and_then(|(_, rest)| rest.split_once(')')).unwrap().0;
            let pair = [finding.line as usize - 1, other.parse::<usize>().unwrap() - 1];
            prop_assert!(clash(pair[0], pair[1]), "{}", message);
            named.extend(pair);
        }
        for one in 0..entries.len() {
            for other in (0..one).filter(|&other| clash(one, other)) {
                prop_assert!(named.contains(&one) || named.contains(&other));
            }
        }
    }
}
