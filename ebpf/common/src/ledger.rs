//! Keeps one namespace's claims equal to its maps, and counts them.

use core::ops::ControlFlow::Continue;

use crate::index::{ENTRIES_PER_CLAIM, Entry, Key, anchor};
use crate::{Guard, Host, Kind, Part, Reason, RuleSet, copy};

impl<H: Host> Guard<'_, H> {
    /// Makes the namespace at `ns` the subject, if it has a record, and its claims match its maps.
    #[inline(always)]
    pub(crate) fn reconcile_both(&mut self, ns: u64) {
        self.work.editor.claimant.ns = ns;
        H::call(self, Part::Survey);
        if self.work.recorded {
            self.reconcile_unless_right(Kind::UID);
            self.reconcile_unless_right(Kind::GID);
        }
    }

    #[inline(always)]
    fn reconcile_unless_right(&mut self, kind: Kind) {
        let work = &mut *self.work;
        let claims = work.subject.claims[kind.index()];
        let waiting = work.subject.waiting[kind.index()];
        if work.mapped[kind.index()] != (claims != 0) || waiting != 0 {
            work.editor.claimant.kind = kind;
            H::call(self, Part::Reconcile);
        }
    }

    /// Makes the claimant's record the subject, if it has one, and sees which of its maps the kernel has.
    #[inline(always)]
    pub(crate) fn survey(&mut self) {
        let work = &mut *self.work;
        let ns = work.editor.claimant.ns;
        let record = self.host.namespace(&work.editor.claimant.ns);
        work.recorded = record.is_some();
        let Some(record) = record else { return };
        copy(&mut work.subject, record);
        work.editor.claimant.parent = work.subject.lineage.parent;
        work.mapped = [self.host.is_mapped(ns, Kind::UID), self.host.is_mapped(ns, Kind::GID)];
        let counts =
            || (work.on_trial || !work.subject.is_trial()) && self.host.is_alive(ns, work.subject.lineage.inode);
        if work.mapped != [false; 2] && !counts() {
            work.mapped = [false; 2];
        }
    }

    /// Makes the subject's claims of the kind in hand match its map.
    #[inline(always)]
    pub(crate) fn reconcile(&mut self) {
        let kind = self.work.editor.claimant.kind.index();
        let claims = self.work.subject.claims[kind];
        if !self.work.mapped[kind] {
            self.set_waiting(0);
            H::repeat(claims, self, |guard, _| {
                H::call(guard, Part::Release);
                Continue(())
            });
            self.store_holdings();
        } else if claims == 0 && !(self.work.starved && self.is_waiting()) {
            self.adopt();
        }
    }

    /// Whether the claimant has a record that holds ids.
    #[inline(always)]
    pub(crate) fn holds_ids(&self) -> bool {
        self.work.recorded && self.work.subject.holds_ids()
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
    /// If the namespace is freed meanwhile, this reads nonsense, but nobody takes it for a live holder.
    #[inline(always)]
    fn adopt(&mut self) {
        if !self.work.has_request && !self.work.subject.holds_ids() {
            // The record may be that of an earlier namespace with the same address and inode.
            H::call(self, Part::Describe);
            self.enrol();
        }
        let claimant = &self.work.editor.claimant;
        self.host.read_map(claimant.ns, claimant.kind, &mut self.work.map);
        self.read_parent_map();
        self.measure_map();
        // A map that waits has been admitted already.
        self.work.shortage = if self.is_waiting() { Reason::NONE } else { self.shortage() };
        if self.work.shortage == Reason::NONE {
            self.claim_map();
        } else if self.work.has_request {
            self.count_unrecorded();
        }
    }

    #[inline(always)]
    pub(crate) fn count_unrecorded(&mut self) {
        self.usage.unrecorded_quota += u64::from(self.work.shortage == Reason::QUOTA);
        self.usage.unrecorded_full += u64::from(self.work.shortage == Reason::FULL);
    }

    /// The most entries that the map in hand can take, with one for its user's account.
    #[inline(always)]
    fn wanted_entries(&self) -> u32 {
        ENTRIES_PER_CLAIM * self.work.wanted + 1
    }

    /// Which limit the map in hand would break.
    #[inline(always)]
    pub(crate) fn shortage(&mut self) -> Reason {
        if self.work.wanted == 0 {
            return Reason::NONE;
        }
        let entries = self.used_entries() + self.wanted_entries();
        let work = &*self.work;
        if entries > work.settings.max_entries
            || (!work.subject.holds_ids() && self.usage.namespaces >= work.settings.max_namespaces.into())
            || !self.can_enrol()
        {
            return Reason::FULL;
        }
        let account = self.work.subject.account();
        if account == 0 {
            return Reason::NONE;
        }
        let held = if let Some(Entry::Balance(held)) = self.host.entry(Key::of_account(account)) { *held } else { 0 };
        if held + self.work.wanted > self.work.settings.max_user_claims { Reason::QUOTA } else { Reason::NONE }
    }

    /// Claims every extent of the map in hand. If the kernel has no memory at hand, the map waits instead: each write
    /// then tries again, and until that succeeds compares with the kernel's own copy.
    #[inline(always)]
    pub(crate) fn claim_map(&mut self) {
        if self.work.wanted == 0 {
            return;
        }
        let has_room = self.make_room(self.wanted_entries());
        self.set_waiting((!has_room).into());
        self.work.starved |= !has_room;
        H::repeat(if has_room { self.work.map.len } else { 0 }, self, |guard, index| {
            if guard.take_extent(index) {
                H::call(guard, Part::Claim);
            }
            Continue(())
        });
        self.store_holdings();
    }

    #[inline(always)]
    fn is_waiting(&self) -> bool {
        self.work.subject.waiting[self.work.editor.claimant.kind.index()] != 0
    }

    #[inline(always)]
    fn set_waiting(&mut self, waiting: u32) {
        let work = &mut *self.work;
        let was = work.subject.waiting[work.editor.claimant.kind.index()];
        if was != waiting {
            work.waiting = work.waiting.wrapping_add(waiting).wrapping_sub(was);
            self.change_subject(waiting, 0);
        }
    }

    #[inline(always)]
    pub(crate) fn claim(&mut self) {
        let work = &mut *self.work;
        work.editor.claim.older = work.subject.newest[work.editor.claimant.kind.index()];
        work.editor.insert(&mut self.host);
        work.subject.newest[work.editor.claimant.kind.index()] = anchor(work.editor.claim.ids);
        self.count_claims(1);
    }

    #[inline(always)]
    pub(crate) fn release_newest(&mut self) {
        let work = &mut *self.work;
        work.editor.remove(&mut self.host, work.subject.newest[work.editor.claimant.kind.index()]);
        work.subject.newest[work.editor.claimant.kind.index()] = work.editor.claim.older;
        self.count_claims(-1);
    }

    #[inline(always)]
    fn count_claims(&mut self, change: i32) {
        self.change_subject(0, change);
        let account = self.work.subject.account();
        if account != 0 {
            charge(&mut self.host, account, change);
        }
        self.usage.entries = self.used_entries().into();
    }

    /// Changes what the subject holds of the kind in hand, and the counters. Its record stays as it is.
    #[inline(never)]
    fn change_subject(&mut self, waiting: u32, claims: i32) {
        let work = &mut *self.work;
        let usage = &mut *self.usage;
        let kind = work.editor.claimant.kind.index();
        usage.namespaces -= u64::from(work.subject.holds_ids());
        work.subject.waiting[kind] = waiting;
        work.subject.claims[kind] = work.subject.claims[kind].wrapping_add_signed(claims);
        usage.namespaces += u64::from(work.subject.holds_ids());
        usage.claims = usage.claims.wrapping_add_signed(claims.into());
    }

    /// Brings the claimant's record up to date. Field by field, because `entered` is set without the lock.
    #[inline(always)]
    fn store_holdings(&mut self) {
        let work = &*self.work;
        if let Some(record) = self.host.namespace(&work.editor.claimant.ns) {
            (record.claims, record.newest, record.waiting) =
                (work.subject.claims, work.subject.newest, work.subject.waiting);
        }
    }
}

#[inline(never)]
fn charge(host: &mut impl Host, account: u64, change: i32) {
    let key = Key::of_account(account);
    if let Some(Entry::Balance(balance)) = host.entry(key) {
        *balance = balance.wrapping_add_signed(change);
        if *balance == 0 {
            host.remove_entry(key);
        }
    } else {
        host.add_entry(key, Entry::Balance(1));
    }
}
