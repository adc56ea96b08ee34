//! Keeps the records equal to the namespaces that the kernel has.
//!
//! No hook sees a namespace die, so a record can outlive its namespace. That is harmless, for three reasons:
//!
//! - A holder counts only if it is alive and mapped at that moment.
//! - A new namespace may get the address and the inode of a dead one, but it begins with no map, and its first
//!   write clears the old record. An isolated namespace that is born mapped never counts as alive.
//! - Each write visits a record or two, and all of them before it is refused for lack of room.

use core::ops::ControlFlow::{Break, Continue};

use crate::{Guard, Host, Kind, Part, copy};

/// How many requests one write takes, and how many records it visits for a sweep that the loader asked for, so that
/// it does not hold the mutex for long.
const MAX_STEPS_PER_WRITE: u32 = 4096;

/// The progress through the list of every namespace that has a record.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Round {
    /// The length of the list.
    pub(crate) records: u32,
    /// The records below this place are still to be visited.
    unvisited: u32,
    /// Whether someone waits for this round to end.
    urgent: bool,
    /// Whether a record has been added since the latest visits.
    has_grown: bool,
}

/// The latest write that was recorded. Its claims stand only if it succeeded.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Previous {
    /// 0 once the next write has looked.
    pub(crate) target: u64,
    pub(crate) claims: [u32; 2],
}

impl<H: Host> Guard<'_, H> {
    /// Brings the tables up to date, at the start of the write `work.write`. Its target is then the claimant.
    #[inline(always)]
    pub fn begin(&mut self) {
        self.usage.passes += 1;
        (self.work.starved, self.work.has_request) = (false, false);
        let target = core::mem::take(&mut self.work.previous.target);
        let claims = self.work.previous.claims;
        let agrees = |kind: Kind| self.host.is_mapped(target, kind) == (claims[kind.index()] != 0);
        if target != 0 && target != self.work.write.target && !(agrees(Kind::UID) && agrees(Kind::GID)) {
            self.reconcile_both(target);
        }

        let request_stamp = self.host.request_stamp();
        if request_stamp != self.work.request_stamp || self.usage.unsettled != 0 {
            self.work.request_stamp = request_stamp;
            self.take_requests();
        }
        let requests_left = core::mem::take(&mut self.work.has_request);

        // Two visits for each new record keep the dead from piling up.
        let visits = 1 + u32::from(core::mem::take(&mut self.work.round.has_grown));
        if self.work.waiting != 0 {
            self.sweep();
        } else {
            self.make_visits(if self.work.round.urgent { MAX_STEPS_PER_WRITE } else { visits });
        }
        self.reconcile_both(self.work.write.target);
        self.shrink();
        self.usage.unsettled = (requests_left || self.work.round.urgent).into();
    }

    /// Leaves `has_request` set if there may be more.
    #[inline(always)]
    fn take_requests(&mut self) {
        H::repeat(MAX_STEPS_PER_WRITE, self, |guard, _| {
            H::call(guard, Part::TakeRequest);
            if !guard.work.has_request {
                return Break(());
            }
            guard.reconcile_both(guard.work.request.address);
            // Most namespaces claim nothing. If this one is new, it is the last on the list of records.
            guard.drop_if_empty(guard.work.round.records.wrapping_sub(1));
            Continue(())
        });
    }

    /// Visits every record now.
    #[inline(always)]
    pub(crate) fn sweep(&mut self) {
        self.work.round.unvisited = self.work.round.records;
        self.make_visits(self.work.round.records);
    }

    #[inline(always)]
    fn make_visits(&mut self, most: u32) {
        if self.work.round.unvisited == 0 {
            self.work.round.unvisited = self.work.round.records;
        }
        H::repeat(most.min(self.work.round.unvisited), self, |guard, _| {
            guard.work.round.unvisited -= 1;
            H::call(guard, Part::Visit);
            if guard.work.in_doubt {
                guard.reconcile_both(guard.work.editor.claimant.ns);
                guard.drop_if_empty(guard.work.round.unvisited);
            }
            Continue(())
        });
        self.work.round.urgent &= self.work.round.unvisited != 0;
    }

    /// Makes the next namespace to visit the claimant. False if its record is plainly still right.
    #[inline(always)]
    pub(crate) fn visit(&mut self) -> bool {
        let work = &mut *self.work;
        let Some(&mut ns) = self.host.record_list(work.round.unvisited) else { return false };
        work.editor.claimant.ns = ns;
        self.host.relieve_reserve(&work.editor.claimant.ns);
        let Some(record) = self.host.namespace(&work.editor.claimant.ns) else { return true };
        let kind = if record.claims[0] != 0 { Kind::UID } else { Kind::GID };
        let inode = record.lineage.inode;
        let settled = record.holds_ids() && record.waiting == [0; 2];
        !(settled && !record.is_trial() && self.host.is_alive(ns, inode) && self.host.is_mapped(ns, kind))
    }

    /// Removes the claimant's record, if it holds nothing and is at `position` on the list of records.
    #[inline(always)]
    fn drop_if_empty(&mut self, position: u32) {
        if self.holds_ids() {
            return;
        }
        let work = &mut *self.work;
        let Some(&mut last) = self.host.record_list(work.round.records.wrapping_sub(1)) else { return };
        let Some(place) = self.host.record_list(position).filter(|place| **place == work.editor.claimant.ns) else {
            return;
        };
        *place = last;
        work.round.records -= 1;
        work.round.unvisited = work.round.unvisited.min(work.round.records);
        self.host.remove_namespace(&work.editor.claimant.ns);
    }

    /// Whether the claimant has a record, or there is a place for one.
    #[inline(always)]
    pub(crate) fn can_enrol(&mut self) -> bool {
        self.work.recorded || self.host.record_list(self.work.round.records).is_some()
    }

    /// Stores the subject as the claimant's record, unless that holds ids already. False if there is no room.
    #[inline(always)]
    pub(crate) fn enrol(&mut self) -> bool {
        let work = &mut *self.work;
        if work.recorded {
            if !work.subject.holds_ids()
                && let Some(record) = self.host.namespace(&work.editor.claimant.ns)
                && !record.holds_ids()
            {
                copy(record, &work.subject);
            }
            return true;
        }
        let Some(place) = self.host.record_list(work.round.records) else { return false };
        *place = work.editor.claimant.ns;
        work.recorded = self.host.add_namespace(&work.editor.claimant.ns, &work.subject);
        work.round.records += u32::from(work.recorded);
        work.round.has_grown |= work.recorded;
        work.recorded
    }

    /// Gives the namespace in the loader's next request a record, or begins the sweep that it asks for.
    #[inline(always)]
    pub(crate) fn take_request(&mut self) {
        let work = &mut *self.work;
        work.has_request = self.host.take_request(&mut work.request);
        if !work.has_request {
        } else if work.request.address == 0 {
            (work.round.unvisited, work.round.urgent) = (work.round.records, true);
        } else if self.host.is_alive(work.request.address, work.request.record.lineage.inode) {
            copy(&mut work.subject, &work.request.record);
            (work.editor.claimant.ns, work.subject.claims, work.subject.waiting) =
                (work.request.address, [0; 2], [0; 2]);
            work.recorded = self.host.namespace(&work.editor.claimant.ns).is_some();
            H::call(self, Part::Describe);
            self.usage.unrecorded_full += u64::from(!self.enrol());
        }
    }
}
