//! When the policy lets two siblings overlap. docs/guard.md says why each shape is safe.

use core::ops::ControlFlow::{Break, Continue};

use crate::{Guard, Host, Ids, Namespace, Tables};

pub const MAX_RULES: usize = 256;

/// The uids and the gids that a rule lets its members share.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Rule(pub [Ids; 2]);

/// A set of rules, by their place in the policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct RuleSet([u64; MAX_RULES / 64]);

impl RuleSet {
    pub const EMPTY: Self = Self([0; _]);

    pub fn insert(&mut self, rule: usize) {
        self.0[rule / 64] |= 1 << (rule % 64);
    }

    #[inline(always)]
    pub fn union(&self, other: &Self) -> Self {
        let ([a, b, c, d], [e, f, g, h]) = (self.0, other.0);
        Self([a | e, b | f, c | g, d | h])
    }

    #[inline(always)]
    pub fn intersection(&self, other: &Self) -> Self {
        let ([a, b, c, d], [e, f, g, h]) = (self.0, other.0);
        Self([a & e, b & f, c & g, d & h])
    }

    #[inline(always)]
    pub fn contains(&self, rule: u32) -> bool {
        self.0[rule as usize % MAX_RULES / 64] >> (rule % 64) & 1 != 0
    }

    /// The rules that name both the owner and the cgroup of `namespace`.
    #[inline(always)]
    pub(crate) fn assign(tables: &impl Tables, any_owner: &Self, namespace: &mut Namespace) {
        namespace.rules = match tables.rules_of_owner(&namespace.lineage.owner) {
            Some(named) => named.union(any_owner),
            None => *any_owner,
        };
        namespace.rules = match tables.rules_of_cgroup(&namespace.cgroup) {
            Some(by_cgroup) => namespace.rules.intersection(by_cgroup),
            None => Self::default(),
        };
    }
}

impl<H: Host> Guard<'_, H> {
    /// Whether the subject may overlap the claim that the search has just found.
    #[inline(always)]
    pub(crate) fn may_share(&mut self) -> bool {
        (self.work.settings.compatible != 0 && self.is_compatible()) || self.a_rule_allows()
    }

    #[inline(always)]
    fn is_compatible(&self) -> bool {
        let work = &*self.work;
        let (subject, holder) = (&work.subject, &work.other);
        if subject.lineage.owner != holder.lineage.owner {
            return false;
        }
        let identities = work.editor.claim.identity & work.search.claim.identity != 0;
        let own_nest = subject.lineage.owner != 0 && subject.lineage.owner == subject.lineage.parent_owner;
        let unused = || holder.entered != work.search.holder && !self.host.process_exists(holder.process, holder.pid);
        identities || own_nest || subject.cgroup.is_same(&holder.cgroup) || unused()
    }

    #[inline(always)]
    fn a_rule_allows(&mut self) -> bool {
        self.work.rule_found = false;
        H::repeat(self.work.settings.rules, self, |guard, index| {
            let work = &mut *guard.work;
            if !(work.subject.rules.contains(index) && work.other.rules.contains(index)) {
                return Continue(());
            }
            let overlap = work.search.ids.intersection(work.search.claim.ids);
            let kind = work.editor.claimant.kind.index();
            work.rule_found = guard.host.rule(index).is_some_and(|rule| rule.0[kind].covers(overlap));
            if work.rule_found { Break(()) } else { Continue(()) }
        });
        self.work.rule_found
    }
}
