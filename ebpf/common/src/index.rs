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
//! Claims with the same anchor form a list. Nodes, list heads and claims share one hash table.

use crate::table::Memory;
use crate::{Ids, Kind, copy};

const DEPTHS: u32 = 6;
const HEAD: u32 = DEPTHS;
const CLAIM: u32 = DEPTHS + 1;
const ACCOUNT: u32 = DEPTHS + 2;

/// The most that one claim adds: itself, a list head, and a node at each depth.
pub const ENTRIES_PER_CLAIM: u32 = DEPTHS + 2;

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
    /// The holder of the first claim at an anchor.
    Head(u64),
    /// With the holders before and after it in the list, or 0.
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
        let after = match tables.entry(self.tree_key(HEAD, anchor)) {
            Some(Entry::Head(first)) => *first,
            _ => 0,
        };
        if let Some(entry) = tables.add_entry(self.claim_key(self.claimant.ns, anchor)) {
            let Claim { ids, older, identity } = self.claim;
            *entry = Entry::Claim { claim: Claim { ids, older, identity }, before: 0, after };
        }
        if after != 0 {
            self.link(tables, anchor, self.claimant.ns, after);
            self.link(tables, anchor, 0, self.claimant.ns);
        } else if let Some(entry) = tables.add_entry(self.tree_key(HEAD, anchor)) {
            *entry = Entry::Head(self.claimant.ns);
        }
        self.mark(tables, anchor);
    }

    /// Removes the claimant's claim at `anchor`, and leaves it in `self.claim`.
    #[inline(always)]
    pub fn remove(&mut self, tables: &mut impl Memory, anchor: u32) {
        let key = self.claim_key(self.claimant.ns, anchor);
        let Some(&mut Entry::Claim { ref claim, before, after }) = tables.entry(key) else { return };
        copy(&mut self.claim, claim);
        tables.remove_entry(key);
        if before | after == 0 {
            tables.remove_entry(self.tree_key(HEAD, anchor));
            self.unmark(tables, anchor);
        } else {
            self.link(tables, anchor, before, after);
        }
    }

    /// Makes `second` follow `first`, where 0 is either end of the list.
    #[inline(never)]
    fn link(&self, tables: &mut impl Memory, anchor: u32, first: u64, second: u64) {
        let key = if first == 0 { self.tree_key(HEAD, anchor) } else { self.claim_key(first, anchor) };
        if let Some(Entry::Head(after) | Entry::Claim { after, .. }) = tables.entry(key) {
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
            if let Some(entry) = tables.add_entry(key) {
                *entry = Entry::Node { reach: Reach { below, above }, anchors: new_anchor, children: new_child };
            }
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
    /// The nodes from the root down to `depth`, with the slots that are still to visit.
    depth: u32,
    path: [Visit; DEPTHS.next_power_of_two() as usize],
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Visit {
    anchors: u64,
    children: u64,
    base: u32,
}

impl Search {
    /// Starts over, for the claims of the claimant's siblings on `ids`.
    #[inline(always)]
    pub fn start(&mut self, tables: &mut impl Memory, claimant: &Claimant, ids: Ids) {
        (self.parent, self.kind, self.ids, self.next) = (claimant.parent, claimant.kind, ids, 0);
        self.descend(tables, 0, 0);
    }

    #[inline(always)]
    pub fn step(&mut self, tables: &mut impl Memory) -> Step {
        if self.next != 0 {
            self.holder = core::mem::take(&mut self.next);
            let key = Key::new(self.holder, self.kind, CLAIM, self.anchor);
            let Some(&mut Entry::Claim { claim, after, .. }) = tables.entry(key) else { return Step::Searching };
            (self.claim, self.next) = (claim, after);
            return if claim.ids.overlaps(self.ids) { Step::Found } else { Step::Searching };
        }
        let depth = self.depth;
        let visit = self.visit(depth);
        if visit.anchors != 0 {
            self.anchor = visit.base + (take_lowest(&mut visit.anchors) << shift(depth));
            if let Some(Entry::Head(first)) = tables.entry(Key::new(self.parent, self.kind, HEAD, self.anchor)) {
                self.next = *first;
            }
        } else if visit.children != 0 {
            let base = visit.base + (take_lowest(&mut visit.children) << shift(depth));
            self.descend(tables, depth + 1, base);
        } else if depth == 0 {
            return Step::Done;
        } else {
            self.depth -= 1;
        }
        Step::Searching
    }

    #[inline(never)]
    fn descend(&mut self, tables: &mut impl Memory, depth: u32, base: u32) {
        let mut visit = Visit { anchors: 0, children: 0, base };
        if let Some(&mut Entry::Node { reach, anchors, children }) =
            tables.entry(Key::new(self.parent, self.kind, depth, base))
        {
            let slot = |id: u32| ((id - base) >> shift(depth)) % 64;
            let (low, high) = (slot(self.ids.first.max(base)), slot(self.ids.last.min(base | span(depth))));
            let within = (u64::MAX << low) & (u64::MAX >> (63 - high));
            let roundings = [1, 2, 4, 8, 16, 32]
                .iter()
                .fold(1, |all, size| all | 1 << (low & !(size - 1)) | 2 << (high | (size - 1)));
            // An anchor is the first id of its slot, so the lower bound rounds up.
            let rounding = (1 << shift(depth)) - 1;
            let lowest = self.ids.first.saturating_sub(reach.above).max(base).saturating_add(rounding);
            let lowest = slot(lowest.min(base | span(depth)));
            let highest = slot(self.ids.last.saturating_add(reach.below).min(base | span(depth)));
            let near = (u64::MAX << lowest) & (u64::MAX >> (63 - highest));
            (visit.anchors, visit.children) = (anchors & (within | roundings) & near, children & within);
        }
        self.depth = depth;
        *self.visit(depth) = visit;
    }

    #[inline(always)]
    fn visit(&mut self, depth: u32) -> &mut Visit {
        &mut self.path[(depth % DEPTHS.next_power_of_two()) as usize]
    }
}

#[inline(always)]
fn take_lowest(bits: &mut u64) -> u32 {
    let lowest = bits.trailing_zeros();
    *bits &= *bits - 1;
    lowest
}
