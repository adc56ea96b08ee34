//! `/etc/subuid` and `/etc/subgid`: reading them as they were meant, and editing them byte by byte.

pub mod check;
mod edit;
mod line;
mod owner;
mod parties;
mod problem;
mod rows;
mod strangers;

use std::marker::PhantomData;

pub use edit::highest_free_block;
pub use line::{Defect, Entry};
pub use owner::{MANAGERS, Owner};

pub use crate::text::Encoding;
use crate::{IdKind, IdSet, text};
use line::Content;

/// The contents of `subuid` or `subgid`. Lines are parsed as they are asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SubidFile<K> {
    bytes: Vec<u8>,
    encoding: Option<Encoding>,
    kind: PhantomData<K>,
}

impl<K: IdKind> SubidFile<K> {
    /// Takes the bytes of a file, saved in any [`Encoding`].
    pub fn new(bytes: Vec<u8>) -> Self {
        let (bytes, encoding) = text::as_meant(bytes);
        Self { bytes, encoding, kind: PhantomData }
    }

    /// The contents as they were given, unless [`Self::encoding`] made a conversion necessary.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// How the file was saved, if shadow cannot read that.
    pub fn encoding(&self) -> Option<Encoding> {
        self.encoding
    }

    /// How many newlines it has.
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

    /// Those of them that `newuidmap` sees.
    pub fn granted_by_shadow(&self, owner: &Owner) -> IdSet<K> {
        let seen = self.entries_of(owner).filter(|entry| entry.enabled && entry.defect.is_none());
        seen.take_while(|_| self.encoding.is_none()).filter_map(|entry| entry.range()).collect()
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
