//! A client's image policy, as systemd.image-policy(7) has it. It can only ask for less than the broker allows.
//!
//! No I/O. The verdicts are those of `systemd-dissect --validate`, or stricter where that departs from its manual.

use std::fmt::Display;

use isons_idmap::Printable;

use super::content::{self, Content};
use super::designator::{Designator, Part, TREES, Tree};
use crate::refusal::{Refusal, Result};

/// What the broker itself insists on.
pub(super) const OURS: &str = "root=signed+absent:usr=signed+absent:=unused+absent";

/// A set of the states that a partition can be in.
type States = u16;

const VERITY: States = 1;
const SIGNED: States = 1 << 1;
const ENCRYPTED: States = 1 << 2;
const WITH_INTEGRITY: States = 1 << 3;
const UNPROTECTED: States = 1 << 4;
const UNUSED: States = 1 << 5;
const ABSENT: States = 1 << 6;
const READ_ONLY_ON: States = 1 << 7;
const READ_ONLY_OFF: States = 1 << 8;
const GROWFS_ON: States = 1 << 9;
const GROWFS_OFF: States = 1 << 10;

const IGNORE: States = UNUSED | ABSENT;
const OPEN: States = VERITY | SIGNED | ENCRYPTED | WITH_INTEGRITY | UNPROTECTED | IGNORE;
const READ_ONLY: States = READ_ONLY_ON | READ_ONLY_OFF;
const GROWFS: States = GROWFS_ON | GROWFS_OFF;

const WORDS: [(&str, States); 13] = [
    ("verity", VERITY),
    ("signed", SIGNED),
    ("encrypted", ENCRYPTED),
    ("encryptedwithintegrity", WITH_INTEGRITY),
    ("unprotected", UNPROTECTED),
    ("unused", UNUSED),
    ("absent", ABSENT),
    ("read-only-on", READ_ONLY_ON),
    ("read-only-off", READ_ONLY_OFF),
    ("growfs-on", GROWFS_ON),
    ("growfs-off", GROWFS_OFF),
    ("open", OPEN),
    ("ignore", IGNORE),
];

const GPT_GROWFS: u64 = 1 << 59;
const GPT_READ_ONLY: u64 = 1 << 60;

/// A partition of the image, as far as a policy cares.
#[derive(Clone, Copy, Debug)]
pub(super) struct PresentPartition {
    pub(super) designator: Designator,
    pub(super) content: Content,
    pub(super) attributes: u64,
}

#[derive(Clone, Debug, Default)]
struct Rule {
    states: States,
    /// Any, if empty.
    file_systems: Vec<&'static str>,
}

#[derive(Debug)]
pub(super) struct Policy {
    rules: Vec<(Designator, Rule)>,
    default: Rule,
}

impl Policy {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let text = match text {
            "*" => "=open",
            "" | "-" => "=ignore",
            "~" => "=absent",
            rules => rules,
        };
        let mut rules = Vec::new();
        let mut default = None;
        for part in text.split(':') {
            let (name, words) = part.split_once('=').ok_or_else(|| malformed("has no `=`", part))?;
            let rule = Rule::parse(words.trim_ascii())?;
            let is_repeated = match name.trim_ascii() {
                "" => default.replace(rule).is_some(),
                name => {
                    let designator = Designator::named(name).ok_or_else(|| malformed("is no partition", name))?;
                    rules.push((designator, rule));
                    rules.iter().filter(|(other, _)| *other == designator).count() > 1
                }
            };
            if is_repeated {
                return Err(malformed("is a second rule for the same partitions", part));
            }
        }
        Ok(Self { rules, default: default.map_or_else(|| Rule::parse("ignore"), Ok)? })
    }

    /// Judges an image with these partitions, and returns the trees that the policy lets be used.
    ///
    /// `is_signed_apart` says that the caller brought a signature of its own.
    pub(super) fn judge(&self, partitions: &[PresentPartition], is_signed_apart: bool) -> Result<Vec<Tree>> {
        let find = |designator| partitions.iter().find(|partition| partition.designator == designator);
        let is_used = |designator| find(designator).is_some() && self.allowed(designator) & OPEN & !IGNORE != 0;
        for designator in Designator::all() {
            let Some(partition) = find(designator) else {
                self.check(designator, ABSENT)?;
                continue;
            };
            if !is_used(designator) {
                self.check(designator, UNUSED)?;
                continue;
            }
            let protection = match (designator, partition.content) {
                (Designator::Tree(tree, Part::Data), _) if is_used(Designator::Tree(tree, Part::Hashes)) => {
                    let may_be_signed = is_signed_apart && self.allowed(designator) & SIGNED != 0;
                    if may_be_signed || is_used(Designator::Tree(tree, Part::Signature)) { SIGNED } else { VERITY }
                }
                (Designator::Tree(_, Part::Hashes | Part::Signature), _) | (_, Content::Plain(_)) => UNPROTECTED,
                (_, Content::Encrypted { with_integrity: false }) => ENCRYPTED,
                (_, Content::Encrypted { with_integrity: true }) => ENCRYPTED | WITH_INTEGRITY,
            };
            self.check(designator, protection)?;
            self.check(
                designator,
                if partition.attributes & GPT_READ_ONLY != 0 { READ_ONLY_ON } else { READ_ONLY_OFF },
            )?;
            self.check(designator, if partition.attributes & GPT_GROWFS != 0 { GROWFS_ON } else { GROWFS_OFF })?;
            match (designator, partition.content) {
                (Designator::Tree(tree, part @ (Part::Hashes | Part::Signature)), _) => {
                    let protected =
                        Designator::Tree(tree, if part == Part::Hashes { Part::Data } else { Part::Hashes });
                    if find(protected).is_some() && !is_used(protected) {
                        return Err(denied(format_args!("uses the {designator} partition, but not {protected}")));
                    }
                }
                (_, Content::Plain(file_system)) => self.check_file_system(designator, file_system)?,
                (_, Content::Encrypted { .. }) => {}
            }
        }
        let has = |&tree: &Tree| find(Designator::Tree(tree, Part::Data)).is_some();
        let used: Vec<_> = TREES.into_iter().filter(|&tree| is_used(Designator::Tree(tree, Part::Data))).collect();
        match used.is_empty() && TREES.iter().any(has) {
            true => Err(denied("lets neither the root nor the usr partition be used")),
            false => Ok(used),
        }
    }

    /// Judges a signed file system without a partition table, which counts as the root partition.
    pub(super) fn judge_single(&self) -> Result<()> {
        Designator::all().try_for_each(|designator| match designator {
            Designator::Tree(Tree::Root, Part::Data) => self.check(designator, SIGNED | VERITY | UNPROTECTED),
            Designator::Tree(Tree::Root, _) => Ok(()),
            _ => self.check(designator, ABSENT),
        })
    }

    pub(super) fn check_file_system(&self, designator: Designator, found: Option<&str>) -> Result<()> {
        let wanted = &self.own_rule(designator).unwrap_or(&self.default).file_systems;
        if wanted.is_empty() || wanted.iter().any(|&name| Some(name) == found) {
            return Ok(());
        }
        let wanted = wanted.join(" or ");
        let found = found.unwrap_or("none of them");
        Err(denied(format_args!("wants {wanted} on the {designator} partition, which has {found}")))
    }

    /// The policy must allow one of the states that were `found`.
    fn check(&self, designator: Designator, found: States) -> Result<()> {
        if self.allowed(designator) & found != 0 {
            return Ok(());
        }
        let words = WORDS.iter().filter(|(_, state)| state.count_ones() == 1 && state & found != 0);
        let words = words.map(|(word, _)| *word).collect::<Vec<_>>().join(" or ");
        Err(match found {
            UNUSED => denied(format_args!("forbids the {designator} partition that the image has")),
            ABSENT => denied(format_args!("requires a {designator} partition, which the image lacks")),
            _ => denied(format_args!("does not allow the {designator} partition to be {words}")),
        })
    }

    fn own_rule(&self, designator: Designator) -> Option<&Rule> {
        self.rules.iter().find(|(other, _)| *other == designator).map(|(_, rule)| rule)
    }

    fn allowed(&self, designator: Designator) -> States {
        // Without a rule of their own, hashes and signatures follow a rule that needs them.
        let derived = || {
            let Designator::Tree(tree, part) = designator else { return None };
            let data = self.own_rule(Designator::Tree(tree, Part::Data))?.states;
            let needs = if part == Part::Hashes { SIGNED | VERITY } else { SIGNED };
            (data & needs != 0).then_some(UNPROTECTED | data & (IGNORE | READ_ONLY | GROWFS))
        };
        let states = self.own_rule(designator).map(|rule| rule.states).or_else(derived).unwrap_or(self.default.states);
        match designator {
            Designator::Tree(_, Part::Data) => states,
            Designator::Tree(..) => states & !(VERITY | SIGNED | ENCRYPTED | WITH_INTEGRITY),
            Designator::Other(..) => states & !(VERITY | SIGNED),
        }
    }
}

impl Rule {
    fn parse(words: &str) -> Result<Self> {
        let mut rule = Self::default();
        for word in words.split('+').map(str::trim_ascii).filter(|_| !matches!(words, "" | "-")) {
            match WORDS.iter().find(|(known, _)| *known == word) {
                Some((_, states)) => rule.states |= states,
                None => rule
                    .file_systems
                    .push(content::file_system_named(word).ok_or_else(|| malformed("is unknown", word))?),
            }
        }
        // A rule that says nothing on a question allows each answer.
        for answers in [OPEN, READ_ONLY, GROWFS] {
            if rule.states & answers == 0 {
                rule.states |= answers;
            }
        }
        Ok(rule)
    }
}

fn malformed(fault: &str, part: &str) -> Refusal {
    Refusal::invalid("imagePolicy", format_args!("`{}` in the image policy {fault}", Printable::short(part)))
}

fn denied(fault: impl Display) -> Refusal {
    Refusal::image("DeniedByImagePolicy", format_args!("the caller's image policy {fault}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Judges a signed squashfs root, beside a home partition with this content.
    fn verdict(policy: &str, home: Option<Content>) -> Result<Vec<Tree>> {
        let present = |name, content| PresentPartition {
            designator: Designator::named(name).unwrap(),
            content,
            attributes: GPT_READ_ONLY,
        };
        let root = [("root", Some("squashfs")), ("root-verity", None), ("root-verity-sig", None)];
        let root = root.map(|(name, file_system)| present(name, Content::Plain(file_system)));
        let partitions: Vec<_> = root.into_iter().chain(home.map(|content| present("home", content))).collect();
        Policy::parse(policy)?.judge(&partitions, false)
    }

    #[track_caller]
    fn assert_verdicts(home: Option<Content>, allowed: &[&str], denied: &[&str]) {
        for policy in allowed {
            assert_eq!(verdict(policy, home).unwrap(), [Tree::Root], "{policy}");
        }
        for policy in denied {
            let refusal = verdict(policy, home).expect_err(policy);
            assert!(refusal.reason().unwrap().starts_with("the caller's image policy"), "{policy}: {refusal:?}");
        }
    }

    #[test]
    fn a_partition_follows_its_own_rule_and_then_the_default() {
        let allowed = ["*", OURS, "=open", "=ignore:root=verity", "root=", "root=-", " root = signed + read-only-on"];
        assert_verdicts(None, &allowed, &["-", "~", "", "root=encrypted:=open", "root=signed+read-only-off"]);
    }

    #[test]
    fn a_partition_that_is_missing_or_is_not_mounted_is_judged_too() {
        assert_verdicts(
            None,
            &["root=signed:home=absent"],
            &["root=signed:usr=signed", "=signed", "root=open:esp=unused"],
        );
        let home = Some(Content::Plain(Some("ext4")));
        let denied = ["root=signed:home=absent", "root=signed:=absent", "root=signed:home=encrypted"];
        assert_verdicts(home, &["root=signed", "root=signed:home=unprotected"], &denied);
    }

    #[test]
    fn the_words_of_later_versions_are_judged() {
        let service = "root=verity+signed+encrypted+encryptedwithintegrity+unprotected+absent:\
                       home=encrypted+encryptedwithintegrity+unprotected+absent:=unused+absent";
        assert_verdicts(None, &[service, "root=squashfs", "root=signed+erofs+squashfs"], &["root=signed+erofs"]);
        let strong = ["root=open:home=encryptedwithintegrity"];
        let either = ["root=open:home=encrypted"];
        assert_verdicts(Some(Content::Encrypted { with_integrity: false }), &either, &strong);
        assert_verdicts(Some(Content::Encrypted { with_integrity: true }), &[either[0], strong[0]], &[]);
    }

    #[test]
    fn a_malformed_policy_is_no_verdict() {
        for policy in ["root", "root=singed", "root=signed:", "root=signed+", "rot=open", "usr=:usr=", "=open:=open"] {
            assert!(Policy::parse(policy).is_err(), "{policy}");
        }
    }
}
