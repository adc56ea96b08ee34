//! Finds the map that the kernel has parsed, in the stack frame of `map_write`.
//!
//! `map_write` zeroes a `struct uid_gid_map` on its stack, asks for CAP_SYS_ADMIN, parses the text into that
//! struct, and asks for CAP_SETUID or CAP_SETGID. The guard copies the stack at the first question. The map is the
//! place that was all zeros then and is a map at the second. Nothing that an earlier call left on the stack can pass for
//! it, and no register, return address or frame size matters, so tracers and other processors change nothing.

use core::ops::ControlFlow::{Break, Continue};

use crate::{Guard, Host, MAX_EXTENTS, Part};

/// How much of the stack above the hook is copied, in words of four bytes. The map lies some 60 words up, and
/// each tracer on the way adds about 30.
pub const STACK_WORDS: usize = 256;
/// The kernel's `UID_GID_MAP_MAX_BASE_EXTENTS`: the extents of a longer map are stored outside its struct.
pub const INLINE_EXTENTS: u32 = 5;
/// No kernel's `struct uid_gid_map` is shorter.
const MAP_WORDS: u32 = 16;
/// Nor longer.
const LONGEST_MAP_WORDS: usize = 18;

/// Where `struct uid_gid_map` keeps its fields, in words.
#[derive(Clone, Copy, Debug)]
pub struct MapLayout {
    pub len: u32,
    pub inline: u32,
    /// Two pointers, of which only the first is set until the map is sorted.
    pub forward: u32,
}

/// The search for the map in a stretch of the writer's stack.
#[repr(C)]
pub struct Stack {
    /// At the question for CAP_SYS_ADMIN.
    pub before: [u32; STACK_WORDS],
    /// What `place` holds at the question for CAP_SETUID or CAP_SETGID.
    after: [u32; LONGEST_MAP_WORDS],
    /// The address of the first word.
    pub base: u64,
    /// How many words were copied. The stack may end sooner than the array.
    pub len: u32,
    /// Where the map is, or was in the latest write.
    pub(crate) map: u32,
    /// How far above the map the file was in the latest write, in pointers.
    file: u32,
    /// The place to examine, and what it holds.
    place: u32,
    pub(crate) content: Content,
    /// How many places the search found a map in, and the last of them.
    matches: u32,
    last_match: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Content(u32);

impl Content {
    /// Anything else, or several maps.
    pub const OTHER: Self = Self(0);
    /// Zeros at both questions: nothing has been parsed yet.
    pub const BLANK: Self = Self(1);
    pub const MAP: Self = Self(2);
}

impl Stack {
    pub(crate) const EMPTY: Self = Self {
        before: [0; _],
        after: [0; _],
        base: 0,
        len: 0,
        map: 0,
        file: 0,
        place: 0,
        content: Content::OTHER,
        matches: 0,
        last_match: 0,
    };

    #[inline(always)]
    pub fn map_address(&self) -> u64 {
        self.address(self.map)
    }

    #[inline(always)]
    fn address(&self, place: u32) -> u64 {
        self.base + 4 * u64::from(place)
    }

    #[inline(always)]
    fn was_blank(&self) -> bool {
        self.place + MAP_WORDS <= self.len && is_blank(&self.before[self.place as usize % STACK_WORDS..])
    }

    #[inline(always)]
    fn words<const N: usize>(&self, at: u32) -> Option<&[u32; N]> {
        self.after.get(at as usize..)?.first_chunk()
    }

    #[inline(always)]
    fn holds_a_map(&self, layout: MapLayout) -> bool {
        let Some(&[len]) = self.words(layout.len) else { return false };
        if len > INLINE_EXTENTS {
            let Some(&[first, second, reverse, rest]) = self.words(layout.forward) else { return false };
            let upper_half = if cfg!(target_endian = "little") { second } else { first };
            return len <= MAX_EXTENTS as u32 && upper_half >> 31 == 1 && reverse | rest == 0;
        }
        let Some(words) = self.words::<{ 3 * INLINE_EXTENTS as usize }>(layout.inline) else { return false };
        let is_right = |extent: usize| {
            let [inside, outside, count] = [0, 1, 2].map(|word| words[3 * extent + word]);
            if extent < len as usize { count != 0 } else { inside | outside | count == 0 }
        };
        len != 0 && is_right(0) && is_right(1) && is_right(2) && is_right(3) && is_right(4)
    }
}

/// Whether `words` begin with enough zeros for a map.
#[inline(always)]
fn is_blank(words: &[u32]) -> bool {
    words.first_chunk::<{ MAP_WORDS as usize }>().is_some_and(|words| words.iter().fold(0, |any, word| any | word) == 0)
}

impl<H: Host> Guard<'_, H> {
    /// Points `stack.map` at the parsed map, if there is one.
    ///
    /// A few maps also read as a map from a place just beside their own. So the place of the latest write comes
    /// first, and the rest is searched only when a tracer has moved the frame.
    #[inline(always)]
    pub fn find_map(&mut self) -> Content {
        self.work.stack.place = self.work.stack.map;
        H::call(self, Part::Examine);
        let usual = self.work.stack.content;
        if usual == Content::MAP {
            return usual;
        }
        self.work.stack.matches = 0;
        H::repeat(STACK_WORDS as u32 / 2, self, |guard, index| {
            guard.work.stack.place = 2 * index;
            H::call(guard, Part::Examine);
            let stack = &mut guard.work.stack;
            if stack.content == Content::MAP {
                (stack.matches, stack.last_match) = (stack.matches + 1, stack.place);
            }
            Continue(())
        });
        let stack = &mut self.work.stack;
        match stack.matches {
            0 => usual,
            1 => {
                stack.map = stack.last_match;
                Content::MAP
            }
            _ => Content::OTHER,
        }
    }

    /// What `stack.place` holds.
    #[inline(always)]
    pub(crate) fn examine(&mut self) -> Content {
        let stack = &mut self.work.stack;
        if !stack.was_blank() {
            return Content::OTHER;
        }
        self.host.read_stack(stack.address(stack.place), &mut stack.after);
        if stack.holds_a_map(self.host.map_layout()) {
            Content::MAP
        } else if is_blank(&stack.after) {
            Content::BLANK
        } else {
            Content::OTHER
        }
    }

    /// Sets `write.file`. The callers of `map_write` keep it in a register, which is saved a little above the map.
    #[inline(always)]
    pub(crate) fn find_file(&mut self) {
        let places = self.work.stack.len.saturating_sub(self.work.stack.map + MAP_WORDS) / 2;
        self.work.write.file = 0;
        if self.work.stack.file >= places || !self.take_file() {
            H::repeat(places, self, |guard, index| {
                guard.work.stack.file = index;
                if guard.take_file() { Break(()) } else { Continue(()) }
            });
        }
    }

    #[inline(always)]
    fn take_file(&mut self) -> bool {
        let work = &mut *self.work;
        let address = work.stack.address(work.stack.map + MAP_WORDS + 2 * work.stack.file);
        work.write.file = self.host.file_at(address, &work.write);
        work.write.file != 0
    }
}
