//! The sweep of `Analysis` against a comparison of every pair.

use std::collections::BTreeSet;

use isons_idmap::accounts::{self, Accounts};
use isons_idmap::subid::SubidFile;
use isons_idmap::subid::check::Analysis;
use proptest::prelude::*;

const PASSWD: &[u8] = b"ann:x:20:20\nben:x:45:45\ncy:x:70:70\n";

/// A spelling, and the party that it means.
const OWNERS: [(&str, u8); 8] =
    [("ann", 0), ("20", 0), ("!ann", 0), ("ben", 1), ("cy", 2), ("gone", 3), ("root", 4), ("lxd", 4)];

proptest! {
    #![proptest_config(super::seeded(2000))]

    #[test]
    fn no_overlap_is_missed_and_none_is_made_up(
        entries in prop::collection::vec((prop::sample::select(&OWNERS[..]), 0..80u32, 1..25u32), 0..9),
    ) {
        let text: String = entries.iter().map(|((owner, _), start, count)| format!("{owner}:{start}:{count}\n")).collect();
        let uids = SubidFile::new(text.into());
        let gids = SubidFile::new(Vec::new());
        let accounts = Accounts { users: accounts::passwd(PASSWD).collect(), ..Accounts::default() };
        let findings = Vec::from_iter(Analysis::new(&uids, &gids, &accounts, &mut |_, _| false).findings());
        let with_code = |code| findings.iter().filter(move |finding| finding.code() == code);
        prop_assume!(with_code("shared").next().is_none());

        let clash = |one: usize, other: usize| {
            let (((_, a), a_start, a_count), ((_, b), b_start, b_count)) = (entries[one], entries[other]);
            a != b && a_start < b_start + b_count && b_start < a_start + a_count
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

        let holds_an_account = |&(_, start, count): &(_, u32, u32)| {
            [20, 45, 70].iter().any(|uid| (start..start + count).contains(uid))
        };
        let expected = (1..).zip(&entries).filter(|(_, entry)| holds_an_account(entry)).map(|(line, _)| line);
        prop_assert!(with_code("account").map(|finding| finding.line).eq(expected));
    }
}
