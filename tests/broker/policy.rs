//! The broker's verdict on an image policy is that of `systemd-dissect --validate`.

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

fn make(tree: &str, others: &str) -> String {
    let (image, parts) = (format!("{HERE}/{}.raw", unique_name()), format!("{HERE}/parts"));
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

/// The states that the rule for `designator` names.
fn states<'a>(policy: &'a str, designator: &str) -> Vec<&'a str> {
    let rule = |name: &str| policy.split(':').find_map(|rule| rule.strip_prefix(name)?.strip_prefix('='));
    let words = rule(designator).or(rule("")).unwrap_or(if policy == "*" { "open" } else { "ignore" });
    words.split('+').filter(|word| STATES.contains(word)).collect()
}

fn ignores(policy: &str, tree: &str) -> bool {
    let states = states(policy, tree);
    !states.is_empty() && states.iter().all(|state| ["unused", "absent", "ignore"].contains(state))
}

/// systemd judges a partition before and after it looks for encryption, and a different word may pass each time.
/// So it can take a plain partition under a rule that has only `encrypted`, and the reverse, against its own manual.
fn is_a_slip_of_systemds(policy: &str, our_reason: &str) -> bool {
    let found = our_reason.split_once("does not allow the ").and_then(|(_, it)| it.split_once(" partition to be "));
    found.is_some_and(|(designator, state)| {
        let has = |word| states(policy, designator).contains(&word);
        let other = if state == "encrypted" { "unprotected" } else { "encrypted" };
        ["encrypted", "unprotected"].contains(&state) && has(other) && !has(state) && !has("open")
    })
}

fn compare(layouts: &[(&str, &str, &str)], policies: usize) {
    prepare();
    let mut random = fastrand::Rng::with_seed(policies as u64);
    let mut differences = String::new();
    for &(name, tree, others) in layouts {
        let (image, mut allowed) = (make(tree, others), 0);
        let fixed = ["root=signed:usr=signed", "=open:home=absent", "-", "~", "*"].map(String::from);
        for policy in fixed.into_iter().chain((0..policies).map(|_| random_policy(&mut random, tree))) {
            let theirs = run(&["systemd-dissect", "--validate", &format!("--image-policy={policy}"), &image]);
            let fields = json!({ "imageFileDescriptor": 0, "imagePolicy": policy });
            let ours = broker().connect(0).call(&format!("{MOUNTS}.MountImage"), fields, &[&open(&image)]);
            let ours = ours.expect_err("there is no signature");
            // systemd is content with any one partition, and the broker mounts only root and usr.
            let is_allowed = theirs.status == 0 && !ignores(&policy, tree);
            let is_stricter =
                is_allowed && is_a_slip_of_systemds(&policy, ours.fields["reason"].as_str().unwrap_or(""));
            let expected = if is_allowed && !is_stricter { "VerityFailure" } else { "DeniedByImagePolicy" };
            if ours.error != format!("{MOUNTS}.{expected}") {
                differences += &format!("{name}, {policy}: {ours:?} {}\n", theirs.stderr);
            }
            allowed += usize::from(theirs.status == 0);
        }
        assert!((2..policies).contains(&allowed), "{allowed} of the policies allow {name}");
    }
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn a_few_verdicts_are_systemds() {
    compare(&LAYOUTS[1..2], 20);
}

#[test]
#[ignore = "slow: runs systemd-dissect 400 times"]
fn the_verdicts_on_every_layout_are_systemds() {
    compare(&LAYOUTS, 95);
}
