//! Every parser on noise and on near misses. Nothing may panic, and no edit may lose an entry.

use isons_idmap::accounts::{self, Accounts};
use isons_idmap::raw::RawIdmap;
use isons_idmap::subid::check::Analysis;
use isons_idmap::subid::{Owner, SubidFile};
use isons_idmap::{Id, IdRange, Printable, UidMap, Uids, fakeroot};
use proptest::prelude::*;

#[rustfmt::skip]
const PIECES: &[&[u8]] = &[
    b"\n", b"\r\n", b"\r", b" ", b"\t", b":", b"#", b"!", b"-", b"+", b"\0", b"\x1b", b"\xff\xfe", b"\xef\xbb\xbf",
    b"\xc2\xa0", b"\xe9", b"ann", b"uid", b"both", b"0", b"0x", b"08", b"7", b"65536", b"4294967294", b"4294967295",
    b"18446744073709551615", b"99999999999999999999", b"'", b"\"", b"\\", b"=", b",", b"[", b"]", b"{", b"}",
];

const SUBUID: &str = "# note\nann:100000:65536\n!ben:0x30000:65536\nann:1:7\n";

/// `sample` with pieces put in and bytes taken out, or plain noise.
pub(crate) fn near(sample: &'static str) -> impl Strategy<Value = Vec<u8>> {
    let change = (any::<prop::sample::Index>(), 0..3usize, prop::sample::select(PIECES));
    let mutated = prop::collection::vec(change, 0..7).prop_map(|changes| {
        let mut bytes = sample.as_bytes().to_vec();
        for (at, cut, piece) in changes {
            let at = at.index(bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + cut), piece.iter().copied());
        }
        bytes
    });
    prop_oneof![9 => mutated, 1 => prop::collection::vec(any::<u8>(), 0..60)]
}

fn meaning(file: &SubidFile<Uids>) -> Vec<(Vec<u8>, u64, u64, bool)> {
    file.entries().map(|entry| (entry.owner.to_vec(), entry.start, entry.count, entry.enabled)).collect()
}

pub(crate) fn is_inert(message: impl ToString) -> bool {
    !message.to_string().replace("\n  help: ", "").contains(char::is_control)
}

proptest! {
    #![proptest_config(super::seeded(4000))]

    #[test]
    fn a_repair_changes_no_meaning_and_leaves_nothing_to_repair(bytes in near(SUBUID)) {
        let file = SubidFile::<Uids>::new(bytes);
        if let Some(repaired) = file.repaired() {
            prop_assert_eq!(meaning(&repaired), meaning(&file));
            prop_assert_eq!(repaired.repaired(), None);
        }
    }

    #[test]
    fn an_edit_touches_only_its_owners_entries(bytes in near(SUBUID)) {
        let file = SubidFile::<Uids>::new(bytes);
        // A file in another encoding is never edited.
        if file.encoding().is_some() {
            return Ok(());
        }
        let ann = Owner::named("ann");
        let before = meaning(&file);
        prop_assert!(file.entries_of(&ann).eq(file.entries().filter(|entry| entry.owner == b"ann")));

        let mut expected = before.clone();
        expected.retain(|(owner, ..)| owner != b"ann");
        prop_assert_eq!(meaning(&file.without(&ann)), expected);

        for state in [false, true] {
            let mut expected = before.clone();
            expected.iter_mut().filter(|entry| entry.0 == b"ann").for_each(|entry| entry.3 = state);
            prop_assert_eq!(meaning(&file.with_enabled(&ann, state)), expected);
        }

        let added = file.with_entry(Id::new(5), IdRange::constant(6, 7), true);
        prop_assert!(added.bytes().starts_with(file.bytes()));
        prop_assert_eq!(meaning(&added), [before, vec![(b"5".to_vec(), 6, 7, true)]].concat());
        prop_assert_eq!(added.entries().last().unwrap().defect, None);
    }

    #[test]
    fn any_files_can_be_checked(uids in near(SUBUID), gids in near(SUBUID), passwd in near("ann:x:100007:3::/:\n")) {
        let uids = SubidFile::new(uids);
        let gids = SubidFile::new(gids);
        let accounts = Accounts { users: accounts::passwd(&passwd).collect(), groups: accounts::group(&passwd).collect() };
        prop_assert!(Analysis::new(&uids, &gids, &accounts, &mut |_, _| false).findings().all(is_inert));
        if let Ok(map) = fakeroot::map(&uids, &Owner::named("ann"), Id::new(3)) {
            prop_assert!(map.kernel_text().is_ok());
        }
    }

    #[test]
    fn raw_lines_give_a_valid_map_or_a_harmless_message(bytes in near("both 1000 1000\nuid 50-60 500-510 # x\n")) {
        match RawIdmap::parse(bytes).and_then(|raw| raw.compose::<Uids>(IdRange::constant(4_294_901_759, 65_536))) {
            Ok(map) => prop_assert_eq!(UidMap::parse(map.kernel_text().unwrap()), Ok(map)),
            Err(error) => prop_assert!(is_inert(error)),
        }
    }

    #[test]
    fn map_text_gives_a_valid_map_or_a_harmless_message(bytes in near("  0 1000 1\n  1 100000 65536\n")) {
        match UidMap::parse(bytes) {
            Ok(map) => prop_assert_eq!(UidMap::parse(map.to_string()), Ok(map)),
            Err(error) => prop_assert!(is_inert(error)),
        }
    }

    #[test]
    fn any_bytes_print_without_control_characters(bytes in near("name")) {
        prop_assert!(!Printable::new(&bytes).to_string().contains(char::is_control));
    }
}
