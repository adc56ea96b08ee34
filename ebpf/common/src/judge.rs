//! Decides one write.

use core::ops::ControlFlow::{Break, Continue};

use crate::rounds::Previous;
use crate::{Content, Guard, Host, Ids, Lineage, Part, Reason};

/// What becomes of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Admitted,
    Refused,
    /// The kernel has not parsed the map yet, and will ask again. Exclusive mode does that when it picks a range.
    Early,
}

impl<H: Host> Guard<'_, H> {
    /// Judges `work.write`, for which [`Self::begin`] has run, and records its claims.
    ///
    /// A generation that is not `in_force` only records, so that it is ready to take over.
    #[inline(always)]
    pub fn judge(&mut self, in_force: bool) -> Verdict {
        (self.work.in_force, self.work.shared, self.work.events) = (in_force, false, 0);
        match self.find_map() {
            Content::BLANK => return Verdict::Early,
            Content::MAP => {}
            _ => self.work.write.unread = 1,
        }
        H::call(self, Part::Prepare);
        if self.work.shortage != Reason::NONE {
            // Some of what fills the tables may be dead.
            self.sweep();
            self.reconcile_both(self.work.write.target);
            H::call(self, Part::Prepare);
        }

        if self.work.write.unread != 0 {
            self.report(Reason::UNREAD);
        } else if self.work.in_force && self.work.wanted != 0 {
            self.find_overlaps();
        }
        if !self.refuses() {
            H::call(self, Part::Record);
        }
        self.tally();
        if self.refuses() { Verdict::Refused } else { Verdict::Admitted }
    }

    #[inline(always)]
    pub(crate) fn refuses(&self) -> bool {
        self.work.settings.enforce != 0 && self.work.events != 0
    }

    /// Makes the new map the map in hand. The target must be the namespace that was reconciled last.
    #[inline(always)]
    pub(crate) fn prepare(&mut self) {
        let work = &mut *self.work;
        work.editor.claimant.kind = work.write.kind;
        (work.editor.claim.ids, work.map.len) = (Ids::NONE, 0);
        if !self.holds_ids() {
            self.introduce();
        }
        if self.work.write.unread == 0 {
            self.host.read_new_map(self.work.stack.map_address(), &mut self.work.map);
            self.translate_map();
        }
        self.measure_map();
        self.work.shortage = self.shortage();
    }

    /// Makes a new record the subject.
    #[inline(always)]
    fn introduce(&mut self) {
        self.find_file();
        let work = &mut *self.work;
        (work.subject.waiting, work.subject.claims) = ([0; 2], [0; 2]);
        self.host.read_origin(&work.write, &mut work.subject);
        // A namespace whose process is unknown may have been entered, for all that the guard can tell.
        work.subject.entered = if work.write.file == 0 { work.write.target } else { 0 };
        H::call(self, Part::Describe);
        if self.work.write.trial != 0 {
            self.work.subject.lineage.own = Lineage::TRIAL;
        }
    }

    /// Empties the map if the parent lacks some id. The kernel is then going to refuse the write itself.
    #[inline(always)]
    fn translate_map(&mut self) {
        self.read_parent_map();
        if self.work.subject.lineage.level == 1 {
            return;
        }
        H::repeat(self.work.map.len, self, |guard, index| {
            let extent = *guard.work.map.at(index);
            let Some(outside) = guard.translate(extent.outside, extent.count) else {
                guard.work.map.len = 0;
                return Break(());
            };
            guard.work.map.at(index).outside = outside;
            Continue(())
        });
    }

    /// Gives the subject a record and its claims, or reports why not.
    #[inline(always)]
    pub(crate) fn record(&mut self) {
        if self.work.wanted == 0 && self.work.write.unread == 0 {
            return;
        }
        if self.work.shortage == Reason::NONE && !self.enrol() {
            self.work.shortage = Reason::FULL;
        }
        if self.work.shortage == Reason::NONE {
            self.claim_map();
        } else {
            self.report(self.work.shortage);
            if !self.refuses() {
                self.count_unrecorded();
            }
        }
        // The next write sees what the kernel made of this one, and adopts a map that could not be read.
        self.work.previous = Previous { target: self.work.write.target, claims: self.work.subject.claims };
    }

    #[inline(always)]
    fn tally(&mut self) {
        let Some(totals) = self.host.totals() else { return };
        if !self.work.in_force || self.work.write.trial != 0 {
        } else if self.work.events != 0 {
            totals.refused += u64::from(self.work.settings.enforce != 0);
            totals.audited += u64::from(self.work.settings.enforce == 0);
        } else if self.work.shared {
            totals.shared += 1;
        } else {
            totals.allowed += u64::from(self.work.wanted != 0);
        }
    }
}
