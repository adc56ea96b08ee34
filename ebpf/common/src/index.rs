//! Finds the claims that overlap a range, in a time that does not grow with the number that do not.
//!
//! Claims may overlap each other, so a search for the nearest start would not do. Each is filed
//! under its *anchor*: the id in it that ends in the most zero bits. A claim can then overlap
//! `first..=last` only if its anchor lies in that range, is `first` rounded down to a power of two's
//! multiple, or is `last` rounded up to one.
//!
//! The anchors in use are marked in a 64-way tree, one for each parent and kind. The rounder an anchor,
//! the nearer to the root it is marked, so all those roundings lie on the paths to `first` and `last`.
//! In a crowded tree nearly every rounding is in use, so a node also says how far its claims reach from their
//! anchors, and a search passes over those that are further away.
//!
//! Claims with the same anchor form a list, whose first is stored under the anchor itself. Nodes and claims share
//! one hash table.

use crate::table::Memory;
use crate::{Ids, Kind, copy};

const DEPTHS: u32 = 6;
const HEAD: u32 = DEPTHS;
const CLAIM: u32 = DEPTHS + 1;
const ACCOUNT: u32 = DEPTHS + 2;

/// The most that one claim adds: itself, and a node at each depth.
pub const ENTRIES_PER_CLAIM: u32 = DEPTHS + 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Key {
    /// The holder of a claim, an account, or else the parent.
    pub ns: u64,
    /// A node's depth or another role, the kind, and the first id under a node or else the anchor.
    pub rest: u64,
}

impl Key {
    #[inline(always)]
    fn new(ns: u64, kind: Kind, role: u32, id: u32) -> Self {
        Self { ns, rest: u64::from(role << 1 | kind.0) << 32 | u64::from(id) }
    }

    #[inline(always)]
    pub(crate) fn of_account(account: u64) -> Self {
        Self::new(account, Kind::UID, ACCOUNT, 0)
    }
}

#[derive(Clone, Copy, Debug)]
#[repr(u32)]
pub enum Entry {
    /// Bitmaps of the slots whose first id is an anchor, and of those with a node below.
    Node { reach: Reach, anchors: u64, children: u64 },
    /// The first claim at an anchor, with the holder of the second or 0.
    Head { claim: Claim, holder: u64, after: u64 },
    /// A further one, with the holders before and after it. 0 stands for the head, and for the end.
    Claim { claim: Claim, before: u64, after: u64 },
    /// How many claims a user holds.
    Balance(u32),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Claim {
    pub ids: Ids,
    /// The anchor of the claim that its holder made before this one.
    pub older: u32,
    /// 1 for a single id that has the same number inside and in the parent.
    pub identity: u32,
}

/// No claim that a node marks has more ids than this below its anchor, or above. It never shrinks.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Reach {
    below: u32,
    above: u32,
}

/// Whose claims are meant.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Claimant {
    pub ns: u64,
    pub parent: u64,
    pub kind: Kind,
}

#[inline(always)]
pub fn anchor(ids: Ids) -> u32 {
    match ids.first.checked_sub(1) {
        None => 0,
        Some(before) => ids.last & u32::MAX << ((before ^ ids.last) | 1).ilog2(),
    }
}

/// A slot of a node at `depth` spans `1 << shift` ids. The deepest nodes have only four slots.
#[inline(always)]
fn shift(depth: u32) -> u32 {
    26_u32.saturating_sub(6 * depth)
}

/// The offsets of the ids under a node at `depth`.
#[inline(always)]
fn span(depth: u32) -> u32 {
    u32::MAX.wrapping_shr(6 * depth)
}

/// The bits that lead to `anchor` in a node at `depth`, among its anchors and among its children.
/// Neither is set if the anchor is marked nearer to the root.
#[inline(always)]
fn bits(anchor: u32, depth: u32) -> (u64, u64) {
    let offset = anchor & span(depth);
    let bit = if offset == 0 && depth != 0 { 0 } else { 1 << (offset >> shift(depth)) };
    if offset.trailing_zeros() >= shift(depth) { (bit, 0) } else { (0, bit) }
}

/// Runs the body for the node that marks an anchor, and then for each above it. It is unrolled,
/// because the compiler turns such a loop into one whose end the verifier cannot see.
macro_rules! upwards {
    (|$depth:ident, $anchors:ident, $children:ident| in $anchor:ident => $body:block) => {
        upwards!([5, 4, 3, 2, 1, 0] $depth, $anchors, $children, $anchor, $body)
    };
    ([$($each:literal),*] $depth:ident, $anchors:ident, $children:ident, $anchor:ident, $body:block) => {$(
        let ($depth, ($anchors, $children)) = ($each, bits($anchor, $each));
        if $anchors | $children != 0 $body
    )*};
}

/// Changes the index.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Editor {
    pub claimant: Claimant,
    /// What `insert` takes and `remove` leaves.
    pub claim: Claim,
}

impl Editor {
    pub const NEW: Self = Self {
        claimant: Claimant { ns: 0, parent: 0, kind: Kind::UID },
        claim: Claim { ids: Ids::NONE, older: 0, identity: 0 },
    };

    /// Files `self.claim`. The table must have room for [`ENTRIES_PER_CLAIM`] entries.
    #[inline(always)]
    pub fn insert(&self, tables: &mut impl Memory) {
        let anchor = anchor(self.claim.ids);
        let (head, holder) = (self.tree_key(HEAD, anchor), self.claimant.ns);
        if let Some(&mut Entry::Head { after, .. }) = tables.entry(head) {
            tables.add_entry(self.claim_key(holder, anchor), Entry::Claim { claim: self.claim(), before: 0, after });
            self.link(tables, anchor, holder, after);
            self.link(tables, anchor, 0, holder);
        } else {
            tables.add_entry(head, Entry::Head { claim: self.claim(), holder, after: 0 });
        }
        self.mark(tables, anchor);
    }

    /// Field by field, or it would be copied a byte at a time.
    #[inline(always)]
    fn claim(&self) -> Claim {
        let Claim { ids: Ids { first, last }, older, identity } = self.claim;
        Claim { ids: Ids { first, last }, older, identity }
    }

    /// Removes the claimant's claim at `anchor`, and leaves it in `self.claim`.
    #[inline(always)]
    pub fn remove(&mut self, tables: &mut impl Memory, anchor: u32) {
        let head = self.tree_key(HEAD, anchor);
        let Some(&mut Entry::Head { ref claim, holder, after }) = tables.entry(head) else { return };
        if holder != self.claimant.ns {
            return self.unlink(tables, anchor, self.claimant.ns);
        }
        if after == 0 {
            copy(&mut self.claim, claim);
            tables.remove_entry(head);
            return self.unmark(tables, anchor);
        }
        // The second claim takes the head's place.
        self.unlink(tables, anchor, after);
        if let Some(Entry::Head { claim, holder, .. }) = tables.entry(head) {
            core::mem::swap(&mut self.claim, claim);
            *holder = after;
        }
    }

    /// Removes a claim that is not the head of its list, and leaves it in `self.claim`.
    #[inline(always)]
    fn unlink(&mut self, tables: &mut impl Memory, anchor: u32, holder: u64) {
        let key = self.claim_key(holder, anchor);
        let Some(&mut Entry::Claim { ref claim, before, after }) = tables.entry(key) else { return };
        copy(&mut self.claim, claim);
        tables.remove_entry(key);
        self.link(tables, anchor, before, after);
    }

    /// Makes `second` follow `first`, where 0 is the head or the end.
    #[inline(never)]
    fn link(&self, tables: &mut impl Memory, anchor: u32, first: u64, second: u64) {
        let key = if first == 0 { self.tree_key(HEAD, anchor) } else { self.claim_key(first, anchor) };
        if let Some(Entry::Head { after, .. } | Entry::Claim { after, .. }) = tables.entry(key) {
            *after = second;
        }
        if let Some(Entry::Claim { before, .. }) = tables.entry(self.claim_key(second, anchor)) {
            *before = first;
        }
    }

    /// Marks `anchor`, adding nodes upwards until one is already there.
    #[inline(never)]
    fn mark(&self, tables: &mut impl Memory, anchor: u32) {
        upwards!(|depth, new_anchor, new_child| in anchor => {
            let key = self.tree_key(depth, anchor & !span(depth));
            let Ids { first, last } = if new_anchor != 0 { self.claim.ids } else { Ids { first: anchor, last: anchor } };
            let (below, above) = (anchor - first, last - anchor);
            if let Some(Entry::Node { reach, anchors, children }) = tables.entry(key) {
                *reach = Reach { below: reach.below.max(below), above: reach.above.max(above) };
                *anchors |= new_anchor;
                *children |= new_child;
                return;
            }
            tables.add_entry(key, Entry::Node { reach: Reach { below, above }, anchors: new_anchor, children: new_child });
        });
    }

    /// Undoes `mark`.
    #[inline(never)]
    fn unmark(&self, tables: &mut impl Memory, anchor: u32) {
        upwards!(|depth, old_anchor, old_child| in anchor => {
            let key = self.tree_key(depth, anchor & !span(depth));
            if let Some(Entry::Node { anchors, children, .. }) = tables.entry(key) {
                *anchors &= !old_anchor;
                *children &= !old_child;
                if *anchors | *children != 0 {
                    return;
                }
                tables.remove_entry(key);
            }
        });
    }

    #[inline(always)]
    fn tree_key(&self, role: u32, id: u32) -> Key {
        Key::new(self.claimant.parent, self.claimant.kind, role, id)
    }

    #[inline(always)]
    fn claim_key(&self, holder: u64, anchor: u32) -> Key {
        Key::new(holder, self.claimant.kind, CLAIM, anchor)
    }
}

/// What one step of a [`Search`] came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// `holder` and `claim` overlap the range.
    Found,
    Searching,
    Done,
}

/// A search for overlapping claims, at one lookup a step. The index must not change meanwhile.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Search {
    pub holder: u64,
    pub claim: Claim,
    pub ids: Ids,
    parent: u64,
    kind: Kind,
    /// The list being read, and the next holder in it.
    anchor: u32,
    next: u64,
    /// The first `open` of `path` are the nodes that have slots still to visit, each below the one before.
    open: u32,
    path: [Visit; DEPTHS.next_power_of_two() as usize],
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Visit {
    anchors: u64,
    children: u64,
    base: u32,
    depth: u32,
}

impl Search {
    /// Starts over, for the claims of the claimant's siblings on `ids`.
    #[inline(always)]
    pub fn start(&mut self, tables: &mut impl Memory, claimant: &Claimant, ids: Ids) {
        (self.parent, self.kind, self.ids, self.next, self.open) = (claimant.parent, claimant.kind, ids, 0, 0);
        self.descend(tables, 0, 0);
    }

    #[inline(always)]
    pub fn step(&mut self, tables: &mut impl Memory) -> Step {
        if self.next != 0 {
            self.holder = core::mem::take(&mut self.next);
            return self.take_claim(tables, Key::new(self.holder, self.kind, CLAIM, self.anchor));
        }
        let Some(last) = self.open.checked_sub(1) else { return Step::Done };
        let visit = self.visit(last);
        let (depth, is_anchor) = (visit.depth, visit.anchors != 0);
        let slots = if is_anchor { &mut visit.anchors } else { &mut visit.children };
        let first = visit.base + (take_lowest(slots) << shift(depth));
        if visit.anchors | visit.children == 0 {
            self.open = last;
        }
        if is_anchor {
            self.anchor = first;
            return self.take_claim(tables, Key::new(self.parent, self.kind, HEAD, first));
        }
        self.descend(tables, depth + 1, first);
        if self.open == 0 { Step::Done } else { Step::Searching }
    }

    #[inline(always)]
    fn take_claim(&mut self, tables: &mut impl Memory, key: Key) -> Step {
        let (claim, after) = match tables.entry(key) {
            Some(Entry::Head { claim, holder, after }) => {
                self.holder = *holder;
                (claim, *after)
            }
            Some(Entry::Claim { claim, after, .. }) => (claim, *after),
            _ => return Step::Searching,
        };
        copy(&mut self.claim, claim);
        self.next = after;
        if self.claim.ids.overlaps(self.ids) { Step::Found } else { Step::Searching }
    }

    /// Opens a node, if any of its slots may lead to an overlap.
    #[inline(never)]
    fn descend(&mut self, tables: &mut impl Memory, depth: u32, base: u32) {
        let key = Key::new(self.parent, self.kind, depth, base);
        let Some(&mut Entry::Node { reach, anchors, children }) = tables.entry(key) else { return };
        let (shift, end) = (shift(depth), base | span(depth));
        let slot = |id: u32| ((id - base) >> shift) % 64;
        let between = |low: u32, high: u32| (u64::MAX << low) & (u64::MAX >> (63 - high));
        let (low, high) = (slot(self.ids.first.max(base)), slot(self.ids.last.min(end)));
        // An anchor is the first id of its slot, so the lower bound rounds up.
        let lowest = self.ids.first.saturating_sub(reach.above).max(base).saturating_add((1 << shift) - 1);
        let near = anchors & between(slot(lowest.min(end)), slot(self.ids.last.saturating_add(reach.below).min(end)));
        let within = between(low, high);
        let anchors = if near == 0 { 0 } else { near & (within | roundings(low, high)) };
        if anchors | children & within != 0 {
            *self.visit(self.open) = Visit { anchors, children: children & within, base, depth };
            self.open += 1;
        }
    }

    #[inline(always)]
    fn visit(&mut self, place: u32) -> &mut Visit {
        &mut self.path[(place % DEPTHS.next_power_of_two()) as usize]
    }
}

/// The slots that `low` rounds down to, and those that the one after `high` rounds up to.
#[inline(always)]
fn roundings(low: u32, high: u32) -> u64 {
    [1, 2, 4, 8, 16, 32].iter().fold(1, |all, size| all | 1 << (low & !(size - 1)) | 2 << (high | (size - 1)))
}

#[inline(always)]
fn take_lowest(bits: &mut u64) -> u32 {
    let lowest = bits.trailing_zeros();
    *bits &= *bits - 1;
    lowest
}
