//! The guard's working memory.

use core::ops::ControlFlow::{Break, Continue};

use crate::index::{Editor, Search};
use crate::{Event, Extent, Host, Map, Namespace, Parser, Part, Reason, Settings, Totals, Usage, Write};

/// One generation of the guard. The caller holds the kernel's `userns_state_mutex`.
pub struct Guard<'a, H> {
    pub host: H,
    pub work: &'a mut Work,
    pub usage: &'a mut Usage,
    pub totals: &'a mut Totals,
}

/// Too large for the stack, or changed by the step of a loop. It starts as all zeros.
#[repr(C)]
pub struct Work {
    pub settings: Settings,
    pub write: Write,
    /// The namespace being written to.
    pub target: u64,
    /// The target of the previous write, whose claims stand only if that write succeeded.
    pub(crate) previous: u64,

    /// The namespace in hand is `editor.claimant`, and this is its record.
    pub(crate) subject: Namespace,
    /// The holder that it is being compared with.
    pub(crate) other: Namespace,
    pub(crate) editor: Editor,
    pub(crate) search: Search,
    pub(crate) parser: Parser,
    pub(crate) event: Event,

    /// The subject's map. Once translated, its outside ids are the kernel's.
    pub(crate) map: Map,
    pub(crate) parent_map: Map,
    pub(crate) text: [u8; 4096],

    /// In: inside ids of the parent. Out: `outside`, and `translated`.
    translation: Extent,
    translated: bool,
    /// Whether the extent at `extent` claims anything.
    pub(crate) claimable: bool,
    pub(crate) found: bool,
    /// Whether a note named the subject.
    pub(crate) noted: bool,
    pub(crate) rule_found: bool,
    pub(crate) searching: bool,
    pub(crate) in_force: bool,
    pub(crate) shared: bool,
    pub(crate) extent: u32,
    /// The next extent to judge.
    pub(crate) next_extent: u32,
    /// How many events this write has caused.
    pub(crate) events: u32,
    /// What has gone wrong in the current loop.
    pub(crate) failure: Reason,
}

impl Work {
    pub fn new(settings: Settings) -> Self {
        let namespace = Namespace::to_adopt(0, 0, 0, false, crate::CgroupPath::UNKNOWN);
        Self {
            settings,
            write: Write::default(),
            target: 0,
            previous: 0,
            subject: namespace,
            other: namespace,
            editor: Editor::NEW,
            search: Search::default(),
            parser: Parser::default(),
            event: Event::default(),
            map: Map::EMPTY,
            parent_map: Map::EMPTY,
            text: [0; _],
            translation: Extent::default(),
            translated: false,
            claimable: false,
            found: false,
            noted: false,
            rule_found: false,
            searching: false,
            in_force: false,
            shared: false,
            extent: 0,
            next_extent: 0,
            events: 0,
            failure: Reason::NONE,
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
        let claimant = &self.work.editor.claimant;
        self.host.read_map(claimant.parent, claimant.kind, &mut self.work.parent_map);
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

    /// Makes an extent of the map the claim in hand. False if it is the owner's own id, which claims nothing.
    #[inline(always)]
    pub(crate) fn take_extent(&mut self, index: u32) -> bool {
        self.work.extent = index;
        H::call(self, Part::TakeExtent);
        self.work.claimable
    }

    #[inline(always)]
    pub(crate) fn make_claim_of_extent(&mut self) -> bool {
        let extent = *self.work.map.at(self.work.extent);
        if extent.count == 1 && extent.outside == self.work.subject.lineage.own[self.work.editor.claimant.kind.index()]
        {
            return false;
        }
        self.work.editor.claim.ids = extent.outside_ids();
        let identity = extent.count == 1 && self.translate(extent.inside, 1) == Some(extent.outside);
        self.work.editor.claim.identity = identity.into();
        true
    }
}
