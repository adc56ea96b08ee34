//! Text as people's editors save it.

use std::borrow::Cow;

use encoding_rs::UTF_8;

pub(crate) const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// Why a file is not read at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it holds NUL bytes, as UTF-16 without a byte-order mark does; save it as UTF-8")]
pub struct NotText;

/// Decodes UTF-8, or the UTF-16 that a byte-order mark announces. What cannot be decoded becomes
/// U+FFFD, which is harmless in a comment and is part of no keyword or number.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    let (text, ..) = UTF_8.decode(bytes);
    if text.contains('\0') { Err(NotText) } else { Ok(text) }
}

/// The lines that say something, numbered from 1, without `#` comments and surrounding space.
/// A line ends in LF, CRLF or CR.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    lines_and_comments(text).map(|(number, content, _)| (number, content))
}

/// Those lines, each with whether a comment followed it.
pub fn lines_and_comments(text: &str) -> impl Iterator<Item = (usize, &str, bool)> {
    let lines = text.lines().flat_map(|line| line.split('\r'));
    (1..).zip(lines).filter_map(|(number, line)| {
        let before_comment = line.split_once('#').map(|(content, _)| content);
        let content = before_comment.unwrap_or(line).trim_matches(is_blank);
        (!content.is_empty()).then_some((number, content, before_comment.is_some()))
    })
}

/// A way of saving a whole file that hides its lines from shadow and the C library.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// Two bytes a character, after a byte-order mark.
    Utf16,
    /// Lines end in CR alone.
    CarriageReturns,
}

impl Encoding {
    /// Completes "the file ...".
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Utf16 => "is saved as UTF-16",
            Self::CarriageReturns => "ends lines with CR alone",
        }
    }
}

/// A system file as it was meant, and the encoding that it had to be converted from.
pub fn as_meant(mut bytes: Vec<u8>) -> (Vec<u8>, Option<Encoding>) {
    let mut encoding = None;
    let (text, saved_as, _) = UTF_8.decode(&bytes);
    // UTF-8 stays as it is, with its mark and its invalid bytes, which an edit must keep.
    if saved_as != UTF_8 {
        bytes = text.into_owned().into_bytes();
        encoding = Some(Encoding::Utf16);
    }
    let ends_a_line = |at: usize| !matches!(bytes.get(at + 1), None | Some(b'\r' | b'\n'));
    if memchr::memchr_iter(b'\r', &bytes).any(ends_a_line) {
        bytes.dedup_by(|next, previous| {
            let is_crlf = (*previous, *next) == (b'\r', b'\n');
            *previous = if is_crlf { b'\n' } else { *previous };
            is_crlf
        });
        bytes.iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        encoding.get_or_insert(Encoding::CarriageReturns);
    }
    bytes.shrink_to_fit();
    (bytes, encoding)
}

/// Space, or one of the invisible marks that pasting and joining files leave behind.
pub(crate) fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\u{1a}')
}

/// Digits and nothing else.
pub(crate) fn decimal(text: &str) -> Option<u64> {
    digits(text.as_bytes(), 10)
}

/// One or more digits of `radix`, whose value fits in 64 bits.
pub(crate) fn digits(bytes: &[u8], radix: u32) -> Option<u64> {
    bytes.first()?;
    bytes.iter().try_fold(0u64, |value, &byte| {
        let digit = char::from(byte).to_digit(radix)?;
        value.checked_mul(radix.into())?.checked_add(digit.into())
    })
}

/// Each line with its newline, so that together they are `bytes` again.
pub(crate) fn byte_lines(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = memchr::memchr(b'\n', bytes).map_or(bytes.len(), |at| at + 1);
        bytes.split_off(..length).filter(|line| !line.is_empty())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_order_mark_gives_the_same_text_and_utf16_without_one_gives_none() {
        let plain = "uid 1 1 # é";
        let marked = format!("\u{feff}{plain}");
        assert_eq!(decode(marked.as_bytes()).unwrap(), plain);
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            let wide = |text: &str| -> Vec<u8> { text.encode_utf16().flat_map(unit).collect() };
            assert_eq!(decode(&wide(&marked)).unwrap(), plain);
            assert_eq!(decode(&wide(plain)), Err(NotText));
        }
    }

    #[test]
    fn lines_keep_their_numbers_whatever_ends_them() {
        let found: Vec<_> = lines("# a\r\n\r\n b \rc # d\n\u{feff}e").collect();
        assert_eq!(found, [(3, "b"), (4, "c"), (5, "e")]);
    }
}
