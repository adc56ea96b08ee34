//! Finds the map that the kernel has parsed, in the stack frame of `map_write`.
//!
//! `map_write` zeroes a `struct uid_gid_map` on its stack, asks for CAP_SYS_ADMIN, parses the text into that
//! struct, and asks for CAP_SETUID or CAP_SETGID. The guard copies the stack at both questions. The map is the place
//! that was all zeros at the first and is a map at the second. Nothing that an earlier call left on the stack can
//! pass for it, and no register, return address or frame size matters, so tracers and other processors change nothing.

use core::ops::ControlFlow::Continue;

use crate::{Guard, Host, MAX_EXTENTS, Part};

/// How much of the stack above the hook is copied, in words of four bytes. The map lies some 60 words up, and
/// each tracer on the way adds about 30.
pub const STACK_WORDS: usize = 256;
/// The kernel's `UID_GID_MAP_MAX_BASE_EXTENTS`: the extents of a longer map are stored outside its struct.
pub const INLINE_EXTENTS: u32 = 5;
/// No kernel's `struct uid_gid_map` is shorter.
const MAP_WORDS: u32 = 16;

/// Where `struct uid_gid_map` keeps its fields, in words.
#[derive(Clone, Copy, Debug)]
pub struct MapLayout {
    pub len: u32,
    pub inline: u32,
    /// Two pointers, of which only the first is set until the map is sorted.
    pub forward: u32,
}

/// Two copies of the same stretch of the writer's stack.
#[repr(C)]
pub struct Stack {
    /// At the question for CAP_SYS_ADMIN.
    pub before: [u32; STACK_WORDS],
    /// At the question for CAP_SETUID or CAP_SETGID.
    pub after: [u32; STACK_WORDS],
    /// The address of the first word.
    pub base: u64,
    /// How many words were copied. The stack may end sooner than the arrays.
    pub len: u32,
    /// Where the map is, or was in the latest write.
    pub(crate) map: u32,
    /// The place to examine, and what it holds.
    place: u32,
    content: Content,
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
        place: 0,
        content: Content::OTHER,
        matches: 0,
        last_match: 0,
    };

    #[inline(always)]
    pub fn map_address(&self) -> u64 {
        self.base + 4 * u64::from(self.map)
    }

    #[inline(always)]
    fn word(&self, at: u32) -> u32 {
        self.after[at as usize % STACK_WORDS]
    }

    #[inline(always)]
    pub(crate) fn pointer(&self, at: u32) -> u64 {
        let [first, second] = [self.word(at), self.word(at + 1)].map(u64::from);
        if cfg!(target_endian = "little") { second << 32 | first } else { first << 32 | second }
    }

    #[inline(always)]
    pub(crate) fn examine(&mut self, layout: MapLayout) {
        let at = self.place;
        let any = |words: &[u32; STACK_WORDS]| {
            (0..MAP_WORDS).fold(0, |any, word| any | words[(at + word) as usize % STACK_WORDS])
        };
        self.content = if at + MAP_WORDS > self.len || any(&self.before) != 0 {
            Content::OTHER
        } else if self.holds_a_map(at, layout) {
            Content::MAP
        } else if any(&self.after) == 0 {
            Content::BLANK
        } else {
            Content::OTHER
        };
    }

    #[inline(always)]
    fn holds_a_map(&self, at: u32, layout: MapLayout) -> bool {
        let len = self.word(at + layout.len);
        if len > INLINE_EXTENTS {
            let [forward, reverse] = [0, 2].map(|word| self.pointer(at + layout.forward + word));
            return len <= MAX_EXTENTS as u32 && forward >> 63 == 1 && reverse == 0;
        }
        let is_right = |extent: u32| {
            let [inside, outside, count] = [0, 1, 2].map(|word| self.word(at + layout.inline + 3 * extent + word));
            if extent < len { count != 0 } else { inside | outside | count == 0 }
        };
        len != 0 && is_right(0) && is_right(1) && is_right(2) && is_right(3) && is_right(4)
    }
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

    /// Sets `write.file`. The callers of `map_write` keep it in a register, which is saved a little above the map.
    #[inline(always)]
    pub(crate) fn find_file(&mut self) {
        self.work.write.file = 0;
        let above = self.work.stack.len.saturating_sub(self.work.stack.map + MAP_WORDS);
        H::repeat(above / 2, self, |Guard { host, work, .. }, index| {
            let word = work.stack.pointer(work.stack.map + MAP_WORDS + 2 * index);
            if !host.is_file_of(word, &work.write) {
                return Continue(());
            }
            work.write.file = word;
            core::ops::ControlFlow::Break(())
        });
    }
}
