//! Reads the text of a map as `map_write` in kernel/user_namespace.c does, a byte at a time.
//!
//! The kernel has accepted the text before the guard reads it, so the values are not checked again:
//! a count of zero, a range that wraps and extents that overlap each other never get here.

use crate::{Extent, MAX_EXTENTS, Map};

/// Feed it the text up to the first NUL that the writer sent.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Parser {
    /// The last three numbers, the newest in `count`.
    line: Extent,
    /// How many numbers have begun on this line.
    numbers: u32,
    in_number: bool,
    in_line: bool,
    failed: bool,
}

impl Parser {
    /// Takes one byte, adding to `map` at the end of a line.
    ///
    /// A NUL ends a line too, because the kernel overwrites each newline with one as it parses.
    #[inline(always)]
    pub fn feed(&mut self, byte: u8, map: &mut Map) {
        self.in_line = true;
        match byte {
            b'0'..=b'9' => {
                if !self.in_number {
                    self.line = Extent { inside: self.line.outside, outside: self.line.count, count: 0 };
                    self.numbers += 1;
                    self.in_number = true;
                }
                // The kernel keeps the low 32 bits of a longer number.
                self.line.count = self.line.count.wrapping_mul(10).wrapping_add(u32::from(byte - b'0'));
            }
            b'\n' | 0 => self.end_line(map),
            // The kernel's `isspace` is Latin-1.
            b' ' | b'\t'..=b'\r' | 0xa0 => self.in_number = false,
            _ => self.failed = true,
        }
    }

    /// Ends the text. False if it is not a map.
    #[inline(always)]
    pub fn finish(&mut self, map: &mut Map) -> bool {
        if self.in_line {
            self.end_line(map);
        }
        !self.failed && map.len != 0
    }

    #[inline(always)]
    fn end_line(&mut self, map: &mut Map) {
        if self.numbers == 3 && map.len < MAX_EXTENTS as u32 {
            *map.at(map.len) = self.line;
            map.len += 1;
        } else {
            self.failed = true;
        }
        (self.numbers, self.in_number, self.in_line) = (0, false, false);
    }
}
