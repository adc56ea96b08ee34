//! A policy in the form that the programs look things up in.

use std::collections::BTreeMap;

use isons_ebpf_common::{Ids, Rule, RuleSet};

use super::{Base, Policy};

#[derive(Default)]
pub(crate) struct Compiled {
    pub(crate) compatible: bool,
    pub(crate) rules: Vec<Rule>,
    pub(crate) any_owner: RuleSet,
    pub(crate) owners: BTreeMap<u32, RuleSet>,
    /// By the start of a path. Only the longest match is found, so it has the rules of the shorter ones too.
    pub(crate) cgroups: BTreeMap<Vec<u8>, RuleSet>,
}

impl Policy {
    pub(crate) fn compile(&self) -> Compiled {
        let mut compiled = Compiled { compatible: self.base == Base::Compatible, ..Compiled::default() };
        let mut prefixes = BTreeMap::<_, RuleSet>::new();
        for (index, share) in self.shares.iter().enumerate() {
            let unnamed = if share.ids == [None; 2] { Ids { first: 0, last: u32::MAX } } else { Ids::NONE };
            compiled.rules.push(Rule(share.ids.map(|ids| ids.map_or(unnamed, |(first, last)| Ids { first, last }))));

            if share.owners.is_empty() {
                compiled.any_owner.insert(index);
            }
            for &owner in &share.owners {
                compiled.owners.entry(owner).or_default().insert(index);
            }
            // The empty prefix matches even an unknown cgroup.
            let any = share.cgroups.is_empty().then(Vec::new);
            for prefix in share.cgroups.iter().map(|pattern| prefix(pattern)).chain(any) {
                prefixes.entry(prefix).or_default().insert(index);
            }
        }
        for prefix in prefixes.keys() {
            let matching = (0..=prefix.len()).filter_map(|len| prefixes.get(&prefix[..len]));
            compiled.cgroups.insert(prefix.clone(), matching.fold(RuleSet::default(), |all, rules| all.union(rules)));
        }
        compiled
    }
}

/// What the paths that match `pattern` start with. The programs end a path with `/` and NULs.
pub(super) fn prefix(pattern: &str) -> Vec<u8> {
    match pattern.strip_suffix('*') {
        Some(start) => start.into(),
        None => format!("{}/\0", pattern.trim_end_matches('/')).into(),
    }
}

#[cfg(test)]
impl Compiled {
    /// The rules that the programs would give a namespace.
    pub(crate) fn rules_of(&self, owner: u32, cgroup: &isons_ebpf_common::CgroupPath) -> RuleSet {
        let path: Vec<u8> = cgroup.bytes().chain([0]).collect();
        let longest =
            self.cgroups.iter().filter(|(start, _)| path.starts_with(start)).max_by_key(|(start, _)| start.len());
        let by_owner = self.owners.get(&owner).unwrap_or(&self.any_owner).union(&self.any_owner);
        longest.map_or_else(RuleSet::default, |(_, rules)| rules.intersection(&by_owner))
    }
}
