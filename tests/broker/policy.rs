//! The broker's verdict on an image policy is that of `systemd-dissect --validate`.
//!
//! Where it is meant to differ, the policy alone says so. Nothing that the broker answers decides what is expected.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use isons_tests::run;
use serde_json::json;

use crate::support::daemon::broker;
use crate::support::disk::open;
use crate::support::image::{HERE, prepare, repart};
use crate::support::{MOUNTS, sh, unique_name};

const DESIGNATORS: [&str; 9] =
    ["root", "usr", "home", "esp", "swap", "root-verity", "root-verity-sig", "usr-verity", ""];
const STATES: [&str; 8] = ["verity", "signed", "encrypted", "unprotected", "unused", "absent", "open", "ignore"];
const ATTRIBUTES: [&str; 4] = ["read-only-on", "read-only-off", "growfs-on", "growfs-off"];

/// Images that are signed for `tree`, each with the further partitions that its name says.
const LAYOUTS: [(&str, &str, &str); 4] = [
    ("plain", "root", ""),
    ("home-esp", "root", "Type=home\nGrowFileSystem=yes;Type=esp"),
    ("luks-home-hidden-swap", "root", "Type=home\nLabel=luks\nGrowFileSystem=no;Type=swap\nNoAuto=yes"),
    ("usr-swap", "usr", "Type=swap"),
];

/// These bring about each [`Case`] that a layout can have, whatever the random ones do.
const FIXED: [&str; 10] = [
    "root=signed:usr=signed",
    "=open:home=absent",
    "-",
    "~",
    "*",
    "home=open:swap=open",
    "root=encrypted+signed+absent:usr=encrypted+signed+absent:\
     root-verity=ignore:root-verity-sig=ignore:usr-verity=ignore:usr-verity-sig=ignore",
    "root=signed+encrypted+absent:usr=signed+encrypted+absent",
    "root=open:usr=open:=encrypted+ignore",
    "root=open:usr=open:=unprotected+ignore",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Case {
    Allowed,
    Denied,
    /// systemd is content with any one partition, and the broker mounts only root and usr.
    TreeIgnored,
    /// systemd allows it against its own manual.
    Slip,
}

fn make(tree: &str, others: &str) -> String {
    let image = format!("{HERE}/{}.raw", unique_name());
    let parts = format!("{HERE}/parts");
    let extra: Vec<_> =
        (4..).zip(others.split_terminator(';')).map(|(n, text)| (format!("{parts}/{n}.conf"), text)).collect();
    for (path, text) in &extra {
        fs::write(path, format!("[Partition]\n{text}\nSizeMinBytes=1M\nSizeMaxBytes=1M\n")).expect("write");
    }
    repart(&image, "tree", tree, "squashfs", "2M");
    extra.iter().for_each(|(path, _)| fs::remove_file(path).expect("remove"));
    let file = File::options().read(true).write(true).open(&image).expect("open");
    let start = |entry: u64| {
        let mut sector = [0; 8];
        file.read_exact_at(&mut sector, 1024 + entry * 128 + 32).expect("read");
        u64::from_le_bytes(sector) * 512
    };
    if others.contains("luks") {
        sh(&format!(
            "cd {HERE}; truncate -s 20M luks
             echo key | cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --luks2-keyslots-size 256k luks"
        ));
        file.write_all_at(&fs::read(format!("{HERE}/luks")).expect("read")[..65_536], start(3)).expect("write");
    }
    // The broker then stops just after its verdict, where a mount would take seconds.
    file.write_all_at(b"no signature", start(2)).expect("write");
    image
}

/// Most are close to one that allows the image, since few others would.
fn random_policy(random: &mut fastrand::Rng, tree: &str) -> String {
    let mut rules = Vec::new();
    for designator in DESIGNATORS {
        if random.u8(..10) < if designator == tree { 9 } else { 2 } {
            let mut words: Vec<_> = STATES.into_iter().filter(|_| random.u8(..10) < 3).collect();
            words.extend(ATTRIBUTES.into_iter().filter(|_| random.u8(..10) == 0));
            rules.push(format!("{designator}={}", words.join("+")));
        }
    }
    random.shuffle(&mut rules);
    rules.join(":")
}

/// The states that the rule for `designator` names, if it has one of its own. A rule that names none allows all.
fn own_states<'a>(policy: &'a str, designator: &str) -> Option<Vec<&'a str>> {
    let words = policy.split(':').find_map(|rule| rule.strip_prefix(designator)?.strip_prefix('='))?;
    let states: Vec<_> = words.split('+').filter(|word| STATES.contains(word)).collect();
    Some(if states.is_empty() { vec!["open"] } else { states })
}

fn states<'a>(policy: &'a str, designator: &str) -> Vec<&'a str> {
    let unsaid = || vec![if policy == "*" { "open" } else { "ignore" }];
    own_states(policy, designator).or_else(|| own_states(policy, "")).unwrap_or_else(unsaid)
}

fn allows(states: &[&str], state: &str) -> bool {
    states.contains(&state) || states.contains(&"open")
}

fn ignores(policy: &str, tree: &str) -> bool {
    states(policy, tree).iter().all(|state| ["unused", "absent", "ignore"].contains(state))
}

/// Hashes without a rule of their own are used if the rule of their tree needs them, and otherwise follow the default.
fn uses_hashes(policy: &str, tree: &str) -> bool {
    let hashes = format!("{tree}-verity");
    let are_needed = own_states(policy, tree).is_some_and(|own| allows(&own, "verity") || allows(&own, "signed"));
    (are_needed && own_states(policy, &hashes).is_none()) || allows(&states(policy, &hashes), "unprotected")
}

/// systemd judges a partition before and after it looks for encryption, and a different word may pass each time. So it
/// takes a tree whose hashes are not used if the rule has `encrypted` and a word for verity, against its own manual.
fn is_a_slip_of_systemds(policy: &str, tree: &str) -> bool {
    let rule = states(policy, tree);
    let passes_twice = allows(&rule, "encrypted") && (allows(&rule, "verity") || allows(&rule, "signed"));
    passes_twice && !allows(&rule, "unprotected") && !uses_hashes(policy, tree)
}

fn compare(layouts: &[(&str, &str, &str)], policies: usize) {
    prepare();
    let mut random = fastrand::Rng::with_seed(policies as u64);
    let mut differences = String::new();
    for &(name, tree, others) in layouts {
        let image = make(tree, others);
        let mut cases = Vec::new();
        for policy in FIXED.map(String::from).into_iter().chain((0..policies).map(|_| random_policy(&mut random, tree)))
        {
            let theirs = run(&["systemd-dissect", "--validate", &format!("--image-policy={policy}"), &image]);
            let case = match theirs.status {
                0 if ignores(&policy, tree) => Case::TreeIgnored,
                0 if is_a_slip_of_systemds(&policy, tree) => Case::Slip,
                0 => Case::Allowed,
                _ => Case::Denied,
            };
            cases.push(case);
            let expected = if case == Case::Allowed { "VerityFailure" } else { "DeniedByImagePolicy" };

            let fields = json!({ "imageFileDescriptor": 0, "imagePolicy": policy });
            let ours = broker().connect(0).call(&format!("{MOUNTS}.MountImage"), fields, &[&open(&image)]);
            let ours = ours.expect_err("there is no signature");
            if ours.error != format!("{MOUNTS}.{expected}") {
                differences += &format!("{name}, {policy}: {case:?}, but {ours:?} {}\n", theirs.stderr);
            }
        }
        let beside_others = (!others.is_empty()).then_some(Case::TreeIgnored);
        for case in [Case::Allowed, Case::Denied, Case::Slip].into_iter().chain(beside_others) {
            if !cases.contains(&case) {
                differences += &format!("{name}: no policy is of the case {case:?}\n");
            }
        }
    }
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn a_few_verdicts_are_systemds() {
    compare(&LAYOUTS[1..2], 15);
}

#[test]
#[ignore = "slow: runs systemd-dissect over 400 times"]
fn the_verdicts_on_every_layout_are_systemds() {
    compare(&LAYOUTS, 95);
}
