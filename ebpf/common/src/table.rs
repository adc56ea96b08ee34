//! A hash table that takes its memory a page at a time.
//!
//! The kernel's own tables cost 16 bytes for each entry that they might ever hold, and allocate each entry as it is
//! added, from a cache that a long map can empty. This one costs two bytes, and [`make_room`] gets the memory before
//! the first change, so a map is never half recorded.

use core::ops::ControlFlow::{Break, Continue};

use crate::index::{Entry, Key};
use crate::{Guard, Host};

/// With the kernel's header, a page is 4,096 bytes.
pub const SLOTS_PER_PAGE: u32 = 63;
/// A bucket has at most two entries on average, and nobody knows the seed, so no chain comes near this.
const MAX_CHAIN: u32 = 32;
/// How many pages an empty table keeps.
const KEPT_PAGES: u32 = 4;

/// The number of a page, times 64, plus a place in it from 1. So 0 is no slot.
pub type SlotNumber = u32;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Slot {
    key: Key,
    entry: Entry,
    /// In its bucket, or among the free slots.
    next: SlotNumber,
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Page([Slot; SLOTS_PER_PAGE as usize]);

impl Page {
    pub const BLANK: Self = Self([Slot { key: Key { ns: 0, rest: 0 }, entry: Entry::Balance(0), next: 0 }; _]);
}

/// Which slots are in use. It starts as all zeros.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Heap {
    pub pages: u32,
    pub used: u32,
    /// How many slots have ever been used. They are the lowest.
    touched: u32,
    free: SlotNumber,
}

/// The memory of the table.
pub trait Memory: Sized {
    fn heap(&mut self) -> &mut Heap;
    /// The first slot of a bucket. The hash has been mixed with [`Self::seed`], and any of its bits will do.
    fn bucket(&mut self, hash: u32) -> Option<&mut SlotNumber>;
    fn seed(&self) -> u64;
    fn page(&mut self, number: u32) -> Option<&mut Page>;
    /// False if the kernel has no memory at hand. The page may hold anything.
    fn add_page(&mut self, number: u32) -> bool;
    fn remove_page(&mut self, number: u32);

    #[inline(always)]
    fn entry(&mut self, key: Key) -> Option<&mut Entry> {
        find(self, key)
    }

    /// For a key that has no entry. Does nothing if no room has been made.
    #[inline(always)]
    fn add_entry(&mut self, key: Key, entry: Entry) {
        add(self, key, entry);
    }

    /// Runs [`remove`].
    fn remove_entry(&mut self, key: Key) {
        remove(self, key);
    }
}

#[inline(always)]
fn hash(key: Key, seed: u64) -> u32 {
    let mix = |word: u64| (word ^ word >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    (mix(mix(mix(key.ns ^ seed) ^ key.rest)) >> 32) as u32
}

#[inline(always)]
fn slot(memory: &mut impl Memory, number: SlotNumber) -> Option<&mut Slot> {
    if number == 0 {
        return None;
    }
    // The verifier must see the bound on the very value that is used.
    memory.page(number / 64)?.0.get_mut(core::hint::black_box((number % 64) as usize).wrapping_sub(1))
}

#[inline(never)]
#[allow(unsafe_code)]
fn find<M: Memory>(memory: &mut M, key: Key) -> Option<&mut Entry> {
    let mut number = *memory.bucket(hash(key, memory.seed()))?;
    for _ in 0..MAX_CHAIN {
        // SAFETY: a round either returns its borrow or ends it, which the borrow checker cannot yet see. The way
        // around that is to look the page up twice, and those lookups are most of what the table costs.
        let slot = slot(unsafe { &mut *core::ptr::from_mut(memory) }, number)?;
        if slot.key == key {
            return Some(&mut slot.entry);
        }
        number = slot.next;
    }
    None
}

#[inline(always)]
fn add(memory: &mut impl Memory, key: Key, entry: Entry) -> Option<()> {
    let Heap { free, touched, .. } = *memory.heap();
    let number = if free != 0 { free } else { touched / SLOTS_PER_PAGE * 64 + touched % SLOTS_PER_PAGE + 1 };
    let hash = hash(key, memory.seed());
    let next = *memory.bucket(hash)?;
    let slot = slot(memory, number)?;
    let next_free = slot.next;
    *slot = Slot { key, entry, next };
    *memory.bucket(hash)? = number;

    let heap = memory.heap();
    if free != 0 {
        heap.free = next_free;
    } else {
        heap.touched += 1;
    }
    heap.used += 1;
    Some(())
}

/// Returns the slot that it has freed.
#[inline(always)]
pub fn remove(memory: &mut impl Memory, key: Key) -> Option<SlotNumber> {
    let (hash, free) = (hash(key, memory.seed()), memory.heap().free);
    let (mut before, mut number) = (0, *memory.bucket(hash)?);
    for _ in 0..MAX_CHAIN {
        let found = slot(memory, number)?;
        if found.key != key {
            (before, number) = (number, found.next);
            continue;
        }
        let after = core::mem::replace(&mut found.next, free);
        match slot(memory, before) {
            Some(before) => before.next = after,
            None => *memory.bucket(hash)? = after,
        }
        let heap = memory.heap();
        (heap.free, heap.used) = (number, heap.used - 1);
        return Some(number);
    }
    None
}

impl<H: Host> Guard<'_, H> {
    #[inline(always)]
    pub(crate) fn used_entries(&mut self) -> u32 {
        self.host.heap().used
    }

    /// Gets pages until `entries` more will fit. False if the kernel has no memory at hand.
    #[inline(always)]
    pub(crate) fn make_room(&mut self, entries: u32) -> bool {
        let Heap { pages, used, .. } = *self.host.heap();
        let needed = (used + entries).div_ceil(SLOTS_PER_PAGE);
        H::repeat(needed.saturating_sub(pages), self, |Guard { host, .. }, _| {
            let pages = host.heap().pages;
            if !host.add_page(pages) {
                return Break(());
            }
            host.heap().pages += 1;
            Continue(())
        });
        self.host.heap().pages >= needed
    }

    /// Gives back the pages of a table that is empty.
    #[inline(always)]
    pub(crate) fn shrink(&mut self) {
        let heap = self.host.heap();
        if heap.used != 0 || heap.pages <= KEPT_PAGES {
            return;
        }
        let spare = heap.pages - KEPT_PAGES;
        (heap.pages, heap.touched, heap.free) = (KEPT_PAGES, 0, 0);
        H::repeat(spare, self, |Guard { host, .. }, index| {
            host.remove_page(KEPT_PAGES + index);
            Continue(())
        });
    }
}
