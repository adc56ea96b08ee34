//! `/etc/subuid` and `/etc/subgid`: reading them as they were meant, and editing them byte by byte.

pub mod check;
mod edit;
mod line;
mod overlap;
mod owner;
mod problem;

use std::marker::PhantomData;

pub use edit::highest_free_block;
pub use line::{Defect, Entry};
pub use owner::{MANAGERS, Owner};

use crate::{IdKind, IdSet, text};
use line::Content;

/// A way of saving a whole file that hides its lines from shadow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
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

/// The contents of `subuid` or `subgid`. Lines are parsed as they are asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SubidFile<K> {
    bytes: Vec<u8>,
    encoding: Option<Encoding>,
    kind: PhantomData<K>,
}

impl<K: IdKind> SubidFile<K> {
    pub fn new(mut bytes: Vec<u8>) -> Self {
        let mut encoding = None;
        if let Some(text) = text::decode_utf16(&bytes) {
            bytes = text.into_bytes();
            encoding = Some(Encoding::Utf16);
        }
        let ends_a_line = |at: usize| !matches!(bytes.get(at + 1), None | Some(b'\r' | b'\n'));
        if memchr::memchr_iter(b'\r', &bytes).any(ends_a_line) {
            bytes = with_newlines(&bytes);
            encoding.get_or_insert(Encoding::CarriageReturns);
        }
        Self { bytes, encoding, kind: PhantomData }
    }

    /// The contents as they were given, unless [`Self::encoding`] made a conversion necessary.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn encoding(&self) -> Option<Encoding> {
        self.encoding
    }

    pub fn line_count(&self) -> usize {
        memchr::memchr_iter(b'\n', &self.bytes).count()
    }

    /// Every entry in file order, including those that are disabled or that shadow ignores.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_, K>> {
        self.lines().filter_map(|(_, content)| content.entry())
    }

    /// The entries of `owner`, in file order.
    pub fn entries_of<'a>(&'a self, owner: &Owner) -> impl Iterator<Item = Entry<'a, K>> {
        // Most lines of a large file are someone else's, and are not worth parsing.
        let lines = (1..).zip(text::byte_lines(&self.bytes));
        lines
            .filter(|(_, line)| owner.may_own(line))
            .filter_map(|(number, line)| Content::parse(number, line).entry())
            .filter(|entry| owner.is(entry.owner))
    }

    /// The ids of `owner`'s enabled entries.
    pub fn granted_to(&self, owner: &Owner) -> IdSet<K> {
        let enabled = self.entries_of(owner).filter(|entry| entry.enabled);
        enabled.filter_map(|entry| entry.range()).collect()
    }

    /// The first line that says something and is no entry, and why not.
    pub fn first_unreadable_line(&self) -> Option<(u32, &'static str)> {
        self.lines().find_map(|(_, content)| match content {
            Content::Malformed { line, reason } => Some((line, reason)),
            _ => None,
        })
    }

    fn lines(&self) -> impl Iterator<Item = (&[u8], Content<'_, K>)> {
        let lines = (1..).zip(text::byte_lines(&self.bytes));
        lines.map(|(number, line)| (line, Content::parse(number, line)))
    }
}

/// `bytes` with each CR or CRLF as LF.
fn with_newlines(bytes: &[u8]) -> Vec<u8> {
    let each = bytes.iter().enumerate().filter_map(|(at, &byte)| match byte {
        b'\r' if bytes.get(at + 1) == Some(&b'\n') => None,
        b'\r' => Some(b'\n'),
        other => Some(other),
    });
    each.collect()
}
