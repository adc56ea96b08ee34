//! Decides one write.

use core::ops::ControlFlow::{self, Break, Continue};

use crate::index::Step;
use crate::{Guard, Host, Ids, Parser, Part, Reason, copy};

/// How many lookups one write may take. It is enough for 500,000 claims on the same ids.
const MAX_STEPS: u32 = 1 << 19;

/// How many overlaps of one write audit mode reports.
const EVENTS_PER_WRITE: u32 = 16;

impl<H: Host> Guard<'_, H> {
    /// Judges `work.write`, which is to `work.target`, and records its claims. False refuses it.
    ///
    /// A generation that is not `in_force` only records, so that it is ready to take over.
    #[inline(always)]
    pub fn admit(&mut self, in_force: bool) -> bool {
        self.settle();
        self.usage.passes += 1;

        let work = &mut *self.work;
        (work.in_force, work.shared, work.events) = (in_force, false, 0);
        (work.editor.claimant.ns, work.editor.claimant.kind) = (work.target, work.write.kind);
        work.editor.claim.ids = Ids::NONE;
        let known = self.take_record();
        if !known {
            H::call(self, Part::Introduce);
        }
        // Whatever happens from here, the next write sees what the kernel made of this one.
        self.work.previous = self.work.target;
        let recorded = known || self.host.add_namespace(&self.work.target, &self.work.subject);

        if !self.parse() {
            self.report(Reason::UNREAD);
        } else if self.translate_map() {
            if self.work.in_force {
                self.find_overlaps();
            }
            if !self.refuses() {
                self.record(recorded);
            }
        }
        self.tally();
        !self.refuses()
    }

    #[inline(always)]
    fn refuses(&self) -> bool {
        self.work.settings.enforce != 0 && self.work.events != 0
    }

    /// Makes a new record the subject.
    #[inline(always)]
    pub(crate) fn introduce(&mut self) {
        let subject = &mut self.work.subject;
        (subject.died, subject.entered, subject.claims) = (0, 0, [0; 2]);
        self.host.read_origin(&self.work.write, subject);
        H::call(self, Part::Describe);
    }

    #[inline(always)]
    fn parse(&mut self) -> bool {
        let work = &mut *self.work;
        (work.parser, work.map.len) = (Parser::default(), 0);
        if !self.host.read_text(&work.write, &mut work.text) {
            return false;
        }
        H::repeat(work.write.len, self, |Guard { work, .. }, at| {
            work.parser.feed(work.text[at as usize % work.text.len()], &mut work.map);
            Continue(())
        });
        self.work.parser.finish(&mut self.work.map)
    }

    /// False if the parent lacks some id. The kernel then refuses the write, unless it asks
    /// exclusive mode to pick a range, which the next write adopts.
    #[inline(always)]
    fn translate_map(&mut self) -> bool {
        self.read_parent_map();
        H::repeat(self.work.map.len, self, |guard, index| {
            let extent = *guard.work.map.at(index);
            let Some(outside) = guard.translate(extent.outside, extent.count) else {
                guard.work.map.len = 0;
                return Break(());
            };
            guard.work.map.at(index).outside = outside;
            Continue(())
        });
        self.work.map.len != 0
    }

    #[inline(always)]
    fn find_overlaps(&mut self) {
        (self.work.next_extent, self.work.searching) = (0, false);
        H::repeat(MAX_STEPS, self, |guard, _| guard.find_next());
        if self.work.events == 0 && (self.work.searching || self.work.next_extent != self.work.map.len) {
            self.report(Reason::CROWDED);
        }
    }

    #[inline(always)]
    fn find_next(&mut self) -> ControlFlow<()> {
        if !self.work.searching {
            let index = self.work.next_extent;
            if index == self.work.map.len {
                return Break(());
            }
            self.work.next_extent += 1;
            if self.take_extent(index) {
                let work = &mut *self.work;
                work.search.start(&mut self.host, &work.editor.claimant, work.editor.claim.ids);
                work.searching = true;
            }
            return Continue(());
        }
        H::call(self, Part::Search);
        if self.work.found {
            H::call(self, Part::Compare);
        }
        if self.refuses() || self.work.events == EVENTS_PER_WRITE { Break(()) } else { Continue(()) }
    }

    #[inline(always)]
    pub(crate) fn search_step(&mut self) {
        let step = self.work.search.step(&mut self.host);
        (self.work.found, self.work.searching) = (step == Step::Found, step != Step::Done);
    }

    /// Decides on the overlap that the search has found.
    #[inline(always)]
    pub(crate) fn compare(&mut self) {
        if !self.take_holder() {
        } else if self.may_share() {
            self.work.shared = true;
        } else if !self.was_just_reported() {
            self.report(Reason::OVERLAP);
        }
    }

    /// Copies the record of the holder that the search found. False if the holder is gone.
    #[inline(always)]
    fn take_holder(&mut self) -> bool {
        let work = &mut *self.work;
        let Some(record) = self.host.namespace(&work.search.holder) else { return false };
        copy(&mut work.other, record);
        work.other.died != work.search.holder && self.host.is_alive(work.search.holder, work.other.lineage.inode)
    }

    #[inline(always)]
    fn record(&mut self, recorded: bool) {
        if recorded {
            self.claim_map();
        } else {
            self.work.failure = Reason::NONE;
            H::repeat(self.work.map.len, self, |guard, index| {
                if guard.take_extent(index) {
                    guard.work.failure = Reason::FULL;
                }
                Continue(())
            });
        }
        if self.work.failure != Reason::NONE {
            self.report(self.work.failure);
            if !self.refuses() {
                self.count_unrecorded();
            }
        }
    }

    #[inline(always)]
    fn tally(&mut self) {
        let totals = &mut *self.totals;
        if !self.work.in_force {
        } else if self.work.events != 0 {
            totals.refused += u64::from(self.work.settings.enforce != 0);
            totals.audited += u64::from(self.work.settings.enforce == 0);
        } else if self.work.shared {
            totals.shared += 1;
        } else {
            totals.allowed += u64::from(self.work.editor.claim.ids != Ids::NONE);
        }
    }
}
