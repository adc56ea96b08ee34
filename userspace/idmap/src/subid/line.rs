//! One line. What shadow accepts is `subordinate_parse` in its `lib/subordinateio.c`.

use std::marker::PhantomData;

use serde::ser::{Serialize, SerializeStruct, Serializer};

use super::owner;
use crate::{Id, IdKind, IdRange, Uids, text};

/// shadow passes over a line that does not fit in a buffer of this size.
const SHADOW_LINE_BYTES: usize = 1024;

/// What makes shadow pass over a line whose meaning is plain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    /// It starts with U+FEFF.
    ByteOrderMark,
    /// It starts with a space or another blank.
    LeadingSpace,
    /// A blank stands inside it, where `strtoul` does not skip one.
    SpaceAtColon,
    /// A number starts with 0, and has an 8 or a 9.
    LeadingZero,
    /// A `#` follows the count.
    TrailingComment,
    /// It ends in CRLF.
    CarriageReturn,
    /// A blank follows the count.
    TrailingSpace,
}

impl Defect {
    /// Completes "it has ...".
    pub fn as_str(self) -> &'static str {
        match self {
            Self::ByteOrderMark => "a byte-order mark (BOM)",
            Self::LeadingSpace => "a leading space",
            Self::SpaceAtColon => "a space next to a colon",
            Self::LeadingZero => "a leading zero on a number that is not octal",
            Self::TrailingComment => "a trailing comment",
            Self::CarriageReturn => "a carriage return (CRLF line ending)",
            Self::TrailingSpace => "a trailing space",
        }
    }
}

/// `OWNER:START:COUNT`, with the numbers as written even if they are no valid range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a, K> {
    /// Counted from 1.
    pub line: u32,
    /// A name or a uid, without the `!` that disables it.
    pub owner: &'a [u8],
    /// The first id.
    pub start: u64,
    /// The number of ids.
    pub count: u64,
    /// False if `!` stands before the owner.
    pub enabled: bool,
    /// Set if shadow ignores the line.
    pub defect: Option<Defect>,
    /// Whether a leading zero changed a number's value.
    pub(super) octal: bool,
    /// Whether a third colon follows the count.
    pub(super) extra_fields: bool,
    kind: PhantomData<K>,
}

impl<K: IdKind> Entry<'_, K> {
    /// The entry's ids, less any past 32 bits.
    pub fn range(&self) -> Option<IdRange<K>> {
        let end = self.start.saturating_add(self.count);
        IdRange::between(self.start.try_into().ok()?, end.try_into().unwrap_or(u32::MAX))
    }

    /// The owner's uid, if the entry names it by number.
    pub fn owner_uid(&self) -> Option<Id<Uids>> {
        owner::uid(self.owner).map(Id::new)
    }
}

impl<K> Serialize for Entry<'_, K> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Entry", 4)?;
        fields.serialize_field("owner", &String::from_utf8_lossy(self.owner))?;
        fields.serialize_field("start", &self.start)?;
        fields.serialize_field("count", &self.count)?;
        fields.serialize_field("enabled", &self.enabled)?;
        fields.end()
    }
}

pub(super) enum Content<'a, K> {
    /// An empty line or a comment.
    Nothing,
    Entry(Entry<'a, K>, Fields<'a>),
    Malformed {
        line: u32,
        reason: &'static str,
    },
}

/// The text of an entry's parts, for writing it again.
pub(super) struct Fields<'a> {
    /// From the `!` or the owner to the end of the line's content.
    pub(super) body: &'a [u8],
    pub(super) start: &'a [u8],
    pub(super) count: &'a [u8],
    /// With its `#`, or empty.
    pub(super) comment: &'a [u8],
}

impl<'a, K: IdKind> Content<'a, K> {
    pub(super) fn parse(line: u32, bytes: &'a [u8]) -> Self {
        let bytes = bytes.strip_suffix(b"\n").unwrap_or(bytes);
        if matches!(trim_start(bytes).first(), None | Some(b'#')) {
            return Self::Nothing;
        }
        parse_entry(line, bytes).unwrap_or_else(|reason| Self::Malformed { line, reason })
    }

    pub(super) fn entry(self) -> Option<Entry<'a, K>> {
        match self {
            Self::Entry(entry, _) => Some(entry),
            _ => None,
        }
    }
}

fn parse_entry<K>(line: u32, bytes: &[u8]) -> Result<Content<'_, K>, &'static str> {
    let body = trim_start(bytes);
    let mut fields = body.splitn(3, |&byte| byte == b':');
    let (Some(first), Some(second), Some(rest)) = (fields.next(), fields.next(), fields.next()) else {
        return Err("it is not OWNER:START:COUNT");
    };
    // shadow 4.17 stops reading at a third colon.
    let end = rest.iter().position(|byte| matches!(byte, b'#' | b':'));
    let (third, tail) = rest.split_at(end.unwrap_or(rest.len()));

    let named = first.strip_prefix(b"!").unwrap_or(first);
    let owner = trim_end(trim_start(named));
    match owner {
        [] => return Err("it has no owner"),
        [b'+' | b'-', ..] => return Err("it starts with `+` or `-`, which mark NIS lines"),
        _ if owner.contains(&0) => return Err("it holds a NUL byte"),
        _ => {}
    }
    let start = Number::parse(second).ok_or("its start is not a number")?;
    let count = Number::parse(third).ok_or(match tail {
        // What appending to a file without a final newline leaves.
        [b':', ..] => "it looks like two entries with no newline between them",
        _ => "its count is not a number",
    })?;

    let clean_colon = start.clean_front && start.clean_back && count.clean_front;
    let defect = if bytes.starts_with(text::UTF8_BOM) {
        Some(Defect::ByteOrderMark)
    } else if body.len() < bytes.len() {
        Some(Defect::LeadingSpace)
    } else if owner.len() < named.len() || !clean_colon {
        Some(Defect::SpaceAtColon)
    } else if start.false_octal || count.false_octal {
        Some(Defect::LeadingZero)
    } else if tail.starts_with(b"#") {
        Some(Defect::TrailingComment)
    } else if third.ends_with(b"\r") {
        Some(Defect::CarriageReturn)
    } else {
        (!count.clean_back).then_some(Defect::TrailingSpace)
    };
    // A repair moves the tail to a line of its own.
    let kept = defect.map_or(bytes.len(), |_| body.len() - tail.len());
    if kept >= SHADOW_LINE_BYTES {
        return Err("it is longer than 1023 bytes");
    }
    let entry = Entry {
        line,
        owner,
        start: start.value,
        count: count.value,
        enabled: named.len() == first.len(),
        defect,
        octal: start.octal || count.octal,
        extra_fields: tail.starts_with(b":"),
        kind: PhantomData,
    };
    let fields = Fields { body, start: start.text, count: count.text, comment: trim_end(tail) };
    Ok(Content::Entry(entry, fields))
}

/// The owner of an entry, given the file from where the owner starts.
pub(super) fn owner_at(rest: &[u8]) -> &[u8] {
    trim_end(rest.split(|&byte| byte == b':').next().unwrap_or(rest))
}

/// A field as `strtoul` reads it with base 0.
struct Number<'a> {
    value: u64,
    /// Spelled so that shadow reads `value`.
    text: &'a [u8],
    octal: bool,
    /// A leading zero with an 8 or a 9 after it, so that decimal must have been meant.
    false_octal: bool,
    clean_front: bool,
    clean_back: bool,
}

impl<'a> Number<'a> {
    fn parse(field: &'a [u8]) -> Option<Self> {
        let front = trim_start(field);
        let mut text = trim_end(front);
        let clean_back = text.len() == front.len();
        let unsigned = text.strip_prefix(b"+").unwrap_or(text);
        let (mut octal, mut false_octal) = (false, false);
        let value = match unsigned {
            [b'0', b'x' | b'X', digits @ ..] => text::digits(digits, 16)?,
            [b'0', b'b' | b'B', digits @ ..] => text::digits(digits, 2)?,
            [b'0', digits @ ..] if !digits.is_empty() => match text::digits(digits, 8) {
                Some(value) => {
                    octal = value > 7;
                    value
                }
                None => {
                    false_octal = true;
                    text = &digits[digits.iter().position(|&digit| digit != b'0')?..];
                    text::digits(text, 10)?
                }
            },
            digits => text::digits(digits, 10)?,
        };
        let skipped = &field[..field.len() - front.len()];
        Some(Self {
            value,
            text,
            octal,
            false_octal,
            // `strtoul` itself skips ASCII space before a number.
            clean_front: skipped.iter().all(|byte| b" \t\x0b\x0c\r".contains(byte)),
            clean_back,
        })
    }
}

/// What cannot be seen in an editor: ASCII space, Ctrl-Z, a byte-order mark, and no-break and
/// zero-width spaces.
const BLANKS: [&[u8]; 9] =
    [b" ", b"\t", b"\r", b"\x0b", b"\x0c", b"\x1a", text::UTF8_BOM, "\u{a0}".as_bytes(), "\u{200b}".as_bytes()];

fn trim_start(mut bytes: &[u8]) -> &[u8] {
    while !bytes.first().is_some_and(u8::is_ascii_graphic)
        && let Some(rest) = BLANKS.iter().find_map(|blank| bytes.strip_prefix(*blank))
    {
        bytes = rest;
    }
    bytes
}

fn trim_end(mut bytes: &[u8]) -> &[u8] {
    while !bytes.last().is_some_and(u8::is_ascii_graphic)
        && let Some(rest) = BLANKS.iter().find_map(|blank| bytes.strip_suffix(*blank))
    {
        bytes = rest;
    }
    bytes
}
