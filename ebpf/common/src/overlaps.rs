//! Compares the map in hand with those of the subject's siblings.

use core::ops::ControlFlow::{self, Break, Continue};

use crate::index::Step;
use crate::{Guard, Host, Map, Part, Reason, copy};

/// How many lookups in the index one write may take. It is enough for 500,000 claims on the same ids.
const MAX_STEPS: u32 = 1 << 19;
/// The same for the maps that wait for memory. It is the longest loop that the kernel allows.
const MAX_WAITING_STEPS: u32 = 1 << 23;
/// How many overlaps of one write audit mode reports.
const EVENTS_PER_WRITE: u32 = 16;

/// A walk through the maps that are not in the index, because they wait for memory. Each count runs down to 0.
#[repr(C)]
pub(crate) struct Backlog {
    records_left: u32,
    /// Of `map`, whose namespace is `search.holder`.
    held_left: u32,
    /// Of the subject's map, to compare with `search.claim`.
    wanted_left: u32,
    own: u32,
    map: Map,
}

impl Backlog {
    pub(crate) const EMPTY: Self = Self { records_left: 0, held_left: 0, wanted_left: 0, own: 0, map: Map::EMPTY };
}

impl<H: Host> Guard<'_, H> {
    /// Reports each overlap that the policy does not allow.
    #[inline(always)]
    pub(crate) fn find_overlaps(&mut self) {
        (self.work.next_extent, self.work.searching) = (0, false);
        H::repeat(MAX_STEPS, self, |guard, _| guard.find_next());
        let finished = !self.work.searching && self.work.next_extent == self.work.map.len;
        self.work.searching = !finished;
        if finished && self.work.waiting != 0 && !self.has_seen_enough() {
            let backlog = &mut self.work.backlog;
            (backlog.records_left, backlog.held_left, backlog.wanted_left) = (self.work.round.records, 0, 0);
            H::repeat(MAX_WAITING_STEPS, self, |guard, _| {
                H::call(guard, Part::SearchWaiting);
                if guard.work.searching { guard.compare_what_was_found() } else { Break(()) }
            });
        }
        if self.work.searching && self.work.events == 0 {
            self.report(Reason::CROWDED);
        }
    }

    #[inline(always)]
    fn has_seen_enough(&self) -> bool {
        self.refuses() || self.work.events >= EVENTS_PER_WRITE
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
        self.compare_what_was_found()
    }

    #[inline(always)]
    fn compare_what_was_found(&mut self) -> ControlFlow<()> {
        if self.work.found {
            H::call(self, Part::Compare);
        }
        if self.has_seen_enough() { Break(()) } else { Continue(()) }
    }

    #[inline(always)]
    pub(crate) fn search_step(&mut self) {
        let step = self.work.search.step(&mut self.host);
        (self.work.found, self.work.searching) = (step == Step::Found, step != Step::Done);
    }

    /// As [`Self::search_step`], but straight from the kernel's own copies of the maps.
    #[inline(always)]
    pub(crate) fn search_waiting_step(&mut self) {
        (self.work.found, self.work.searching) = (false, true);
        let backlog = &mut self.work.backlog;
        if backlog.wanted_left != 0 {
            backlog.wanted_left -= 1;
            if self.take_extent(self.work.backlog.wanted_left) {
                let work = &mut *self.work;
                work.search.ids = work.editor.claim.ids;
                work.found = work.search.ids.overlaps(work.search.claim.ids);
            }
        } else if backlog.held_left != 0 {
            backlog.held_left -= 1;
            let extent = *backlog.map.at(backlog.held_left);
            let own = backlog.own;
            if extent.outside_ids().overlaps(self.work.span) && self.take(extent, own) {
                let work = &mut *self.work;
                copy(&mut work.search.claim, &work.editor.claim);
                work.backlog.wanted_left = work.map.len;
            }
        } else if backlog.records_left != 0 {
            backlog.records_left -= 1;
            self.take_waiting_sibling();
        } else {
            self.work.searching = false;
        }
    }

    #[inline(always)]
    fn take_waiting_sibling(&mut self) {
        let work = &mut *self.work;
        let Some(&mut holder) = self.host.record_list(work.backlog.records_left) else { return };
        work.search.holder = holder;
        let Some(record) = self.host.namespace(&work.search.holder) else { return };
        let kind = work.editor.claimant.kind;
        if record.waiting[kind.index()] != 0 && record.lineage.parent == work.editor.claimant.parent {
            work.backlog.own = record.lineage.own[kind.index()];
            self.host.read_map(work.search.holder, kind, &mut work.backlog.map);
            work.backlog.held_left = work.backlog.map.len;
        }
    }

    /// Decides on the overlap that a search has found.
    #[inline(always)]
    pub(crate) fn compare(&mut self) {
        if !self.take_holder() {
        } else if self.may_share() {
            self.work.shared = true;
        } else if !self.was_just_reported() {
            self.report(Reason::OVERLAP);
        }
    }

    /// Copies the record of the holder that was found. False if the holder is gone.
    #[inline(always)]
    fn take_holder(&mut self) -> bool {
        let work = &mut *self.work;
        let Some(record) = self.host.namespace(&work.search.holder) else { return false };
        copy(&mut work.other, record);
        work.other.is_trial() == work.subject.is_trial()
            && self.host.is_alive(work.search.holder, work.other.lineage.inode)
            && self.host.is_mapped(work.search.holder, work.editor.claimant.kind)
    }
}
