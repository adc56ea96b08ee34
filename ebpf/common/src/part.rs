//! The parts of a verdict that the verifier checks on their own.
//!
//! It follows a plain call anew for each path that leads there, which exhausts its million
//! instructions. A part is checked once, so it takes its input from [`crate::Work`] alone.

use crate::{Guard, Host};

#[derive(Clone, Copy, Debug)]
pub enum Part {
    Examine,
    Survey,
    Reconcile,
    Visit,
    TakeRequest,
    Prepare,
    Describe,
    TakeExtent,
    Claim,
    Release,
    Search,
    SearchWaiting,
    Compare,
    Record,
    Report,
}

impl<H: Host> Guard<'_, H> {
    /// Runs the body of a part, for [`Host::call`].
    #[inline(always)]
    pub fn perform(&mut self, part: Part) {
        match part {
            Part::Examine => self.work.stack.content = self.examine(),
            Part::Survey => self.survey(),
            Part::Reconcile => self.reconcile(),
            Part::Visit => self.work.in_doubt = self.visit(),
            Part::TakeRequest => self.take_request(),
            Part::Prepare => self.prepare(),
            Part::Describe => self.describe(),
            Part::TakeExtent => self.work.claimable = self.make_claim_of_extent(),
            Part::Claim => self.claim(),
            Part::Release => self.release_newest(),
            Part::Search => self.search_step(),
            Part::SearchWaiting => self.search_waiting_step(),
            Part::Compare => self.compare(),
            Part::Record => self.record(),
            Part::Report => self.write_event(),
        }
    }
}
