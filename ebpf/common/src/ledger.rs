//! Keeps the claims equal to the maps that the kernel has.
//!
//! Only the judge changes the tables, under the kernel's mutex. What happens outside it (a write
//! fails late, a namespace dies, the loader finds an old one) leaves a note, and the judge settles
//! the notes before it looks at anything else.

use core::ops::ControlFlow::{Break, Continue};

use crate::index::anchor;
use crate::{Guard, Host, Kind, Part, Reason, RuleSet, copy};

/// How many notes one write settles, so that it never holds the mutex for long.
const NOTES_PER_WRITE: u32 = 2048;

impl<H: Host> Guard<'_, H> {
    /// Settles the previous write's target, this write's target, and then the notes.
    #[inline(always)]
    pub(crate) fn settle(&mut self) {
        self.usage.unsettled = 0;
        H::repeat(2 * (2 + NOTES_PER_WRITE), self, |guard, step| {
            let work = &mut *guard.work;
            let claimant = &mut work.editor.claimant;
            (claimant.kind, work.noted) = (Kind(step % 2), step >= 4);
            match step {
                0 => claimant.ns = core::mem::take(&mut work.previous),
                2 => claimant.ns = if claimant.ns == work.target { 0 } else { work.target },
                _ if step % 2 == 1 => {}
                _ if !guard.host.take_note(&mut claimant.ns) => return Break(()),
                _ => guard.usage.unsettled |= u64::from(step == 2 * (1 + NOTES_PER_WRITE)),
            }
            if claimant.ns != 0 {
                H::call(guard, Part::Reconcile);
            }
            Continue(())
        });
    }

    /// Makes the claimant's claims match its map. After the gids, drops a record that holds nothing.
    #[inline(always)]
    pub(crate) fn reconcile(&mut self) {
        let (ns, kind) = (self.work.editor.claimant.ns, self.work.editor.claimant.kind);
        if !self.take_record() {
            return;
        }
        let mapped = self.work.subject.died != ns && self.host.is_mapped(ns, kind) && self.subject_is_alive();
        let claims = self.work.subject.claims[kind.index()];
        if claims != 0 && !mapped {
            H::repeat(claims, self, |guard, _| {
                H::call(guard, Part::Release);
                Continue(())
            });
        } else if claims == 0 && mapped {
            self.adopt();
        }
        if self.work.editor.claimant.kind == Kind::GID && !self.work.subject.has_claims() {
            self.host.remove_namespace(&self.work.editor.claimant.ns);
        }
    }

    /// Makes the claimant's record the subject, if it has one.
    #[inline(always)]
    pub(crate) fn take_record(&mut self) -> bool {
        let Some(record) = self.host.namespace(&self.work.editor.claimant.ns) else { return false };
        copy(&mut self.work.subject, record);
        self.work.editor.claimant.parent = record.lineage.parent;
        true
    }

    #[inline(always)]
    fn subject_is_alive(&self) -> bool {
        self.host.is_alive(self.work.editor.claimant.ns, self.work.subject.lineage.inode)
    }

    /// Reads what the kernel and the policy say of the subject.
    #[inline(always)]
    pub(crate) fn describe(&mut self) {
        let work = &mut *self.work;
        self.host.read_lineage(work.editor.claimant.ns, &mut work.subject.lineage);
        work.editor.claimant.parent = work.subject.lineage.parent;
        if work.settings.rules != 0 {
            RuleSet::assign(&self.host, &work.settings.any_owner, &mut work.subject);
        }
    }

    /// Claims a map that is already installed.
    ///
    /// If the namespace is freed meanwhile, this reads nonsense. Its record exists, though, so its
    /// death leaves a note, and until then nobody takes it for a live holder.
    #[inline(always)]
    fn adopt(&mut self) {
        if !self.work.subject.has_claims() {
            H::call(self, Part::Describe);
            if let Some(record) = self.host.namespace(&self.work.editor.claimant.ns) {
                copy(&mut record.lineage, &self.work.subject.lineage);
                copy(&mut record.rules, &self.work.subject.rules);
            }
        }
        let claimant = &self.work.editor.claimant;
        self.host.read_map(claimant.ns, claimant.kind, &mut self.work.map);
        self.read_parent_map();
        self.claim_map();
        // A write has counted its own failure already.
        if self.work.failure != Reason::NONE && self.work.noted && self.subject_is_alive() {
            self.count_unrecorded();
        }
    }

    #[inline(always)]
    pub(crate) fn count_unrecorded(&mut self) {
        self.usage.unrecorded_quota += u64::from(self.work.failure == Reason::QUOTA);
        self.usage.unrecorded_full += u64::from(self.work.failure == Reason::FULL);
    }

    /// Claims each extent of the map, until one sets `failure`.
    #[inline(always)]
    pub(crate) fn claim_map(&mut self) {
        self.work.failure = Reason::NONE;
        H::repeat(self.work.map.len, self, |guard, index| {
            if guard.take_extent(index) {
                H::call(guard, Part::Claim);
            }
            if guard.work.failure == Reason::NONE { Continue(()) } else { Break(()) }
        });
    }

    #[inline(always)]
    pub(crate) fn claim(&mut self) -> Reason {
        let work = &mut *self.work;
        if !work.subject.has_claims() && self.usage.namespaces >= work.settings.max_namespaces.into() {
            return Reason::FULL;
        }
        let account = work.subject.account();
        if account != 0 {
            match self.host.balance(&account).copied() {
                Some(balance) if balance >= work.settings.max_user_claims => return Reason::QUOTA,
                None if !self.host.open_account(&account) => return Reason::FULL,
                _ => {}
            }
        }
        work.editor.claim.older = work.subject.newest[work.editor.claimant.kind.index()];
        let inserted = work.editor.insert(&mut self.host);
        if inserted {
            work.subject.newest[work.editor.claimant.kind.index()] = anchor(work.editor.claim.ids);
        }
        // With no change, this closes an account that was opened in vain.
        self.count_claims(inserted.into());
        if inserted { Reason::NONE } else { Reason::FULL }
    }

    #[inline(always)]
    pub(crate) fn release_newest(&mut self) {
        let work = &mut *self.work;
        work.editor.remove(&mut self.host, work.subject.newest[work.editor.claimant.kind.index()]);
        work.subject.newest[work.editor.claimant.kind.index()] = work.editor.claim.older;
        self.count_claims(-1);
    }

    /// Brings every counter, and the subject's record, up to date with a change in its claims.
    #[inline(never)]
    fn count_claims(&mut self, change: i32) {
        let (work, usage) = (&mut *self.work, &mut *self.usage);
        usage.namespaces -= u64::from(work.subject.has_claims());
        let claims = &mut work.subject.claims[work.editor.claimant.kind.index()];
        *claims = claims.wrapping_add_signed(change);
        usage.namespaces += u64::from(work.subject.has_claims());
        usage.claims = usage.claims.wrapping_add_signed(change.into());
        usage.entries = work.editor.entries;

        // Field by field, because `died` and `entered` are set without the lock.
        if let Some(record) = self.host.namespace(&work.editor.claimant.ns) {
            (record.claims, record.newest) = (work.subject.claims, work.subject.newest);
        }
        let account = work.subject.account();
        if account != 0
            && let Some(balance) = self.host.balance(&account)
        {
            *balance = balance.wrapping_add_signed(change);
            if *balance == 0 {
                self.host.close_account(&account);
            }
        }
    }
}
