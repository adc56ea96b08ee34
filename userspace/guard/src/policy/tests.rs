use std::path::Path;

use isons_ebpf_common::CgroupPath;
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{Base, Policy, Share, file};

const SAMPLE: &str = "version = 1\nbase = \"compatible\"\n\n[[share]] # café\nowners = [\"root\", 1000]\n\
                      cgroups = [\"/a.service\"]\nuids = \"100000:65536\"\ngids = 7\n";

fn parse(text: impl AsRef<[u8]>) -> Result<Policy, String> {
    file::parse("p.toml".into(), text.as_ref(), &file::uid_on_this_host).map_err(|error| error.to_string())
}

#[test]
fn a_policy_reads_the_same_however_an_editor_saved_it() {
    let ids = [Some((100_000, 165_535)), Some((7, 7))];
    let share = Share { owners: [0, 1000].into(), cgroups: ["/a.service".into()].into(), ids };
    let expected = Policy { name: "p.toml".into(), base: Base::Compatible, shares: vec![share] };
    let saved: [Vec<u8>; 6] = [
        SAMPLE.into(),
        format!("\u{feff}{SAMPLE}").into(),
        SAMPLE.replace('\n', "\r\n").into(),
        SAMPLE.replace('\n', "\r").into(),
        SAMPLE.chars().map(|latin1| latin1 as u8).collect(),
        format!("\u{feff}{SAMPLE}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for bytes in saved {
        assert_eq!(parse(bytes).as_ref(), Ok(&expected));
    }
}

#[test]
fn a_fault_is_reported_with_its_line_and_cause() {
    for (good, bad, line, cause) in [
        ("version = 1", "", 1, "must start with `version = 1`"),
        ("version = 1", "version = 2\nnew = 1", 1, "only version 1"),
        ("compatible", "lax", 2, "unknown base `lax`"),
        ("owners", "owner", 5, "unknown key `owner`"),
        ("\"root\"", "\"no such user\"", 5, "there is no user `no such user`"),
        ("1000]", "-1]", 5, "a uid from 0 to 4294967294"),
        ("[\"/a.service\"]", "[]", 6, "the list is empty"),
        ("/a.service", "a.service", 6, "as /proc/PID/cgroup does"),
        ("/a.service", "/sys/fs/cgroup/a", 6, "as /proc/PID/cgroup does"),
        ("/a.service", "/*/a", 6, "`*` only at its end"),
        ("/a.service", &"/a".repeat(126), 6, "at most 250 bytes"),
        ("100000:65536", "9-1", 7, ""),
        ("100000:65536", "1:0", 7, ""),
        ("100000:65536", "4294967290:10", 7, ""),
        ("100000:65536", "100,000", 7, "expected \"FIRST-LAST\""),
        ("gids = 7", "gids = \"7", 8, "string"),
        ("gids = 7", "gids = 7\n[[share]]", 9, "would allow every overlap"),
        ("gids = 7", &"[[share]]\nuids = 1\n".repeat(256), 518, "at most 256 rules"),
    ] {
        let error = parse(SAMPLE.replace(good, bad)).unwrap_err();
        assert!(error.starts_with(&format!("p.toml:{line}: ")) && error.contains(cause), "{bad}: {error}");
    }
}

#[test]
fn a_wrong_key_or_table_says_what_was_meant() {
    for (good, bad, line, help) in [
        ("[[share]]", "[share]", 4, "`[[share]]`, in double brackets"),
        ("[[share]]", "[share.docker]", 4, "`[[share]]`, in double brackets"),
        ("[[share]]", "[[share]", 4, "`[[share]]`, in double brackets"),
        ("gids = 7", "gids = 7\n[share]", 9, "`[[share]]`, in double brackets"),
        ("[[share]]", "[[shares]]", 4, "did you mean `[[share]]`?"),
        ("[[share]]", "[allow]", 4, "did you mean `[[share]]`?"),
        ("[[share]]", "", 5, "put a `[[share]]` line above it"),
        ("version = 1", "[guard]\nversion = 1", 1, "in no table"),
        ("version = 1", "version = \"1\"", 1, "write `version = 1`"),
        ("version = 1", "version = 1.0", 1, "write `version = 1`"),
        ("version = 1", "version: 1", 1, "write `version = VALUE`"),
        ("version", "verison", 1, "did you mean `version`?"),
        ("base", "policy", 2, "did you mean `base`?"),
        ("base", "mode", 2, "`--mode` is an option of `isons guard start`"),
        ("base", "cgroup", 2, "did you mean `cgroups`, below a `[[share]]` line?"),
        ("base", "zzz", 2, "a policy has `version`, `base` and `[[share]]` rules"),
        ("compatible", "Compatable", 2, "did you mean `base = \"compatible\"`?"),
        ("\"compatible\"", "compatible", 2, "double quotes"),
        ("\"compatible\"", "“compatible”", 2, "straight quotes"),
        ("owners", "users", 5, "did you mean `owners`?"),
        ("[\"root\", 1000]", "\"root\"", 5, "`owners = [...]`"),
        ("cgroups", "CGroup", 6, "did you mean `cgroups`?"),
        ("uids", "uid", 7, "did you mean `uids`?"),
        ("\"100000:65536\"", "100000-165535", 7, "double quotes"),
        ("\"100000:65536\"", "[1, 2]", 7, "a `[[share]]` of its own for each further range"),
        ("gids", "gid", 8, "did you mean `gids`?"),
        ("gids", "zzz", 8, "a rule has `owners`, `cgroups`, `uids` and `gids`"),
        ("gids = 7", "base = \"strict\"", 8, "move it above the first `[[share]]`"),
    ] {
        let error = parse(SAMPLE.replace(good, bad)).unwrap_err();
        let last = error.lines().last().unwrap();
        assert!(error.starts_with(&format!("p.toml:{line}: ")), "{bad}: {error}");
        assert!(last.starts_with("  help: ") && last.contains(help), "{bad}: {error}");
    }
}

#[test]
fn a_file_that_is_missing_or_endless_is_refused() {
    for (path, cause) in [("/nonexistent", "cannot read the policy /nonexistent"), ("/dev/zero", "limit of 1 MiB")] {
        assert!(Policy::named(path.as_ref()).unwrap_err().to_string().contains(cause));
    }
}

#[test]
fn a_broken_link_counts_as_a_default_file() {
    let root = tempfile::tempdir().unwrap();
    assert_eq!(Policy::default_file(root.path()), None);
    let path = root.path().join(super::DEFAULT_FILE);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::os::unix::fs::symlink("target.toml", &path).unwrap();
    let read = || Policy::named(&Policy::default_file(root.path()).unwrap());
    assert!(read().is_err());
    std::fs::write(&path, SAMPLE).unwrap();
    assert_eq!(read().unwrap().base, Base::Compatible);
}

#[test]
fn the_example_policies_load() {
    let examples = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../packaging/policies");
    let rules = ["compatible", "docker-userns-remap", "lxd-default-map"]
        .map(|name| Policy::named(&examples.join(name).with_extension("toml")).unwrap().shares.len());
    assert_eq!(rules, [0, 1, 1]);
}

fn share() -> impl Strategy<Value = Share> {
    let ids = || proptest::option::of((0..1000_u32, 1000..u32::MAX));
    (btree_set(0..3_u32, 0..3), btree_set("(/[ab\"]{1,2}){1,2}/?\\*?|/\\*?", 0..3), [ids(), ids()])
        .prop_map(|(owners, cgroups, ids)| Share { owners, cgroups, ids })
        .prop_filter("it must limit something", |share| *share != Share::default())
}

fn policy() -> impl Strategy<Value = Policy> {
    vec(share(), 0..6).prop_map(|shares| Policy { name: "p.toml".into(), base: Base::Strict, shares })
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_printed_policy_reads_back_as_itself(policy in policy()) {
        prop_assert_eq!(parse(policy.to_string()), Ok(policy));
    }

    #[test]
    fn a_namespace_gets_exactly_the_rules_that_name_it(policy in policy(), owner in 0..4_u32, path in "(/[ab]{1,2}){0,3}/") {
        let rules = policy.compile().rules_of(owner, &CgroupPath::new(path.as_bytes()));
        let matches = |pattern: &String| match pattern.strip_suffix('*') {
            Some(start) => path.starts_with(start),
            None => path.trim_end_matches('/') == pattern.trim_end_matches('/'),
        };
        for (index, Share { owners, cgroups, .. }) in (0..).zip(&policy.shares) {
            let named = (owners.is_empty() || owners.contains(&owner)) && (cgroups.is_empty() || cgroups.iter().any(matches));
            prop_assert_eq!(rules.contains(index), named);
        }
    }

    #[test]
    fn damage_causes_no_panic_and_no_control_character(edits in vec((0..SAMPLE.len(), any::<u8>()), 1..4)) {
        let mut bytes = SAMPLE.as_bytes().to_vec();
        edits.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        if let Err(error) = parse(bytes) {
            prop_assert!(error.starts_with("p.toml:") && !error.chars().any(|c| c.is_control() && c != '\n'), "{error:?}");
        }
    }
}

#[test]
fn a_suggestion_is_added_to_a_file_whose_comments_and_rules_stay() {
    let suggested = "version = 1\nbase = 'compatible'\n[[share]]\nowners = [0]\n[[share]]\nuids = '5-9'";
    let suggested = Policy::from_text("suggested", suggested).unwrap();
    let added = |text: &str| suggested.added_to_text("guard.toml".into(), text);
    let ours = "# Ours.\nversion = 1\nbase = 'strict' # why\n\n# Root.\n[[share]]\nowners = ['root'] # him\n# End.\n";
    let expected = ours.replace("'strict'", "\"compatible\"") + "\n[[share]]\nuids = \"5-9\"\n";
    assert_eq!(added(ours).unwrap(), expected);
    assert_eq!(added(&expected).unwrap(), expected);
    for text in ["", "# Mine.", "version = 1 # Mine.", "version = 1\nshare = [{ owners = [0] }, ] # Mine."] {
        let amended = added(text).unwrap();
        assert_eq!(Policy::from_text("suggested", &amended).unwrap(), suggested);
        assert_eq!(amended.contains("# Mine."), !text.is_empty());
    }
    assert!(added("version = 1\nbse = 1").unwrap_err().to_string().starts_with("guard.toml:2: "));
}
