//! The guard's working memory.

use core::ops::ControlFlow::{Break, Continue};

use crate::index::{Editor, Search};
use crate::overlaps::Backlog;
use crate::rounds::{Previous, Round};
use crate::{Event, Extent, Host, Ids, Map, Namespace, Part, Reason, Request, Settings, Stack, Usage, Write};

/// One generation of the guard. The caller holds the kernel's `userns_state_mutex`.
pub struct Guard<'a, H> {
    pub host: H,
    pub work: &'a mut Work,
    pub usage: &'a mut Usage,
}

/// Too large for the stack, or changed by the step of a loop. It starts as all zeros.
#[repr(C)]
pub struct Work {
    pub settings: Settings,
    pub write: Write,
    pub stack: Stack,
    pub(crate) previous: Previous,
    /// The stamp when requests were last looked for.
    pub(crate) request_stamp: u64,

    /// The namespace in hand is `editor.claimant`, and this is its record.
    pub(crate) subject: Namespace,
    /// The holder that it is being compared with.
    pub(crate) other: Namespace,
    pub(crate) request: Request,
    pub(crate) round: Round,
    pub(crate) editor: Editor,
    pub(crate) search: Search,
    pub(crate) backlog: Backlog,
    pub(crate) event: Event,

    /// The subject's map. Once translated, its outside ids are the kernel's.
    pub(crate) map: Map,
    pub(crate) parent_map: Map,
    /// How many extents of `map` claim anything, and the ids from the lowest of those to the highest.
    pub(crate) wanted: u32,
    pub(crate) span: Ids,

    /// In: inside ids of the parent. Out: `outside`, and `translated`.
    translation: Extent,
    /// In: an extent, and the own id of its namespace's owner. Out: `editor.claim`, and `claimable`.
    extent: Extent,
    own: u32,
    /// The next extent to judge.
    pub(crate) next_extent: u32,
    /// How many events this write has caused.
    pub(crate) events: u32,
    /// How many maps wait for memory.
    pub(crate) waiting: u32,
    /// Why the subject's map cannot be recorded.
    pub(crate) shortage: Reason,

    /// Whether the loader is trying this generation out.
    pub on_trial: bool,
    translated: bool,
    pub(crate) claimable: bool,
    pub(crate) found: bool,
    /// Whether the claimant has a record.
    pub(crate) recorded: bool,
    /// By kind, whether the subject is alive and has a map.
    pub(crate) mapped: [bool; 2],
    /// Whether a request named the subject.
    pub(crate) has_request: bool,
    /// Whether the record that was visited may no longer agree with the kernel.
    pub(crate) in_doubt: bool,
    /// Whether the kernel has had no memory during this write.
    pub(crate) starved: bool,
    pub(crate) rule_found: bool,
    pub(crate) searching: bool,
    pub(crate) in_force: bool,
    pub(crate) shared: bool,
}

impl Work {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            write: Write::default(),
            stack: Stack::EMPTY,
            previous: Previous::default(),
            request_stamp: 0,
            subject: Request::SWEEP.record,
            other: Request::SWEEP.record,
            request: Request::SWEEP,
            round: Round::default(),
            editor: Editor::NEW,
            search: Search::default(),
            backlog: Backlog::EMPTY,
            event: Event::default(),
            map: Map::EMPTY,
            parent_map: Map::EMPTY,
            wanted: 0,
            span: Ids::NONE,
            translation: Extent::default(),
            extent: Extent::default(),
            own: 0,
            next_extent: 0,
            events: 0,
            waiting: 0,
            shortage: Reason::NONE,
            on_trial: false,
            translated: false,
            claimable: false,
            found: false,
            recorded: false,
            mapped: [false; 2],
            has_request: false,
            in_doubt: false,
            starved: false,
            rule_found: false,
            searching: false,
            in_force: false,
            shared: false,
        }
    }
}

/// An assignment between two map values would be a `memmove`, which on BPF goes a byte at a time.
#[inline(never)]
pub fn copy<T: Copy>(to: &mut T, from: &T) {
    *to = *from;
}

impl<H: Host> Guard<'_, H> {
    #[inline(always)]
    pub(crate) fn read_parent_map(&mut self) {
        let work = &mut *self.work;
        let parent = work.editor.claimant.parent;
        if work.subject.lineage.level == 1 || self.host.mixed(parent) == parent {
            (work.parent_map.len, *work.parent_map.at(0)) = (1, Extent::ALL);
        } else {
            self.host.read_map(parent, work.editor.claimant.kind, &mut work.parent_map);
        }
    }

    /// The kernel's id for the parent's id `first`, if one extent maps `count` ids from there.
    #[inline(always)]
    pub(crate) fn translate(&mut self, first: u32, count: u32) -> Option<u32> {
        (self.work.translation.inside, self.work.translation.count, self.work.translated) = (first, count, false);
        H::repeat(self.work.parent_map.len, self, |Guard { work, .. }, index| {
            let Extent { inside, count, .. } = work.translation;
            let Some(outside) = work.parent_map.at(index).translate(inside, count) else { return Continue(()) };
            (work.translation.outside, work.translated) = (outside, true);
            Break(())
        });
        self.work.translated.then_some(self.work.translation.outside)
    }

    /// Makes an extent of the subject's map the claim in hand. False if it claims nothing.
    #[inline(always)]
    pub(crate) fn take_extent(&mut self, index: u32) -> bool {
        let extent = *self.work.map.at(index);
        self.take(extent, self.work.subject.lineage.own[self.work.editor.claimant.kind.index()])
    }

    /// Makes `extent` the claim in hand. False if it is the owner's `own` id, which claims nothing.
    #[inline(always)]
    pub(crate) fn take(&mut self, extent: Extent, own: u32) -> bool {
        (self.work.extent, self.work.own) = (extent, own);
        H::call(self, Part::TakeExtent);
        self.work.claimable
    }

    #[inline(always)]
    pub(crate) fn make_claim_of_extent(&mut self) -> bool {
        let extent = self.work.extent;
        if extent.count == 1 && extent.outside == self.work.own {
            return false;
        }
        self.work.editor.claim.ids = extent.outside_ids();
        let identity = extent.count == 1 && self.translate(extent.inside, 1) == Some(extent.outside);
        self.work.editor.claim.identity = identity.into();
        true
    }

    /// Sets `wanted` and `span` from the subject's map.
    #[inline(always)]
    pub(crate) fn measure_map(&mut self) {
        (self.work.wanted, self.work.span) = (0, Ids::NONE);
        H::repeat(self.work.map.len, self, |guard, index| {
            if guard.take_extent(index) {
                let work = &mut *guard.work;
                (work.wanted, work.span) = (work.wanted + 1, work.span.hull(work.editor.claim.ids));
            }
            Continue(())
        });
    }
}
