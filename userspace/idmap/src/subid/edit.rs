//! Changes to a file. Each gives a new file in which every byte that it need not touch stays.

use super::line::{Content, Entry, Fields};
use super::{Owner, SubidFile};
use crate::{BLOCK, Id, IdKind, IdRange, IdSet, Uids, text};

/// Where new entries start. The block above it holds 4294967295, which is no id.
const TOP_BLOCK: u32 = 4_294_836_224;

/// The highest aligned block for a new entry that has none of `taken`. The lowest block is the
/// system's own, and is never given. Nor is the foreign range.
pub fn highest_free_block<K: IdKind>(taken: &IdSet<K>) -> Option<IdRange<K>> {
    let allowed = IdSet::from(IdRange::constant(BLOCK, TOP_BLOCK)).without(&IdRange::FOREIGN.into());
    allowed.without(taken).last_aligned_fit(BLOCK)
}

impl<K: IdKind> SubidFile<K> {
    /// With one more entry at the end. The owner is a number, so no name can break the format.
    #[must_use]
    pub fn with_entry(&self, owner: Id<Uids>, range: IdRange<K>, enabled: bool) -> Self {
        let mut bytes = self.bytes.clone();
        // After a lone byte-order mark too: the new line must not start with it.
        if bytes.last().is_some_and(|&last| last != b'\n') {
            bytes.push(b'\n');
        }
        let mark = if enabled { "" } else { "!" };
        bytes.extend(format!("{mark}{owner}:{}:{}\n", range.start(), range.count()).bytes());
        Self::new(bytes)
    }

    /// Without the lines of `owner`'s entries.
    #[must_use]
    pub fn without(&self, owner: &Owner) -> Self {
        self.rewritten(|out, line, content| match content {
            Content::Entry(entry, _) if owner.is(entry.owner) => {}
            _ => out.extend(line),
        })
    }

    /// With `!` taken from, or put before, the owner of each of `owner`'s entries.
    #[must_use]
    pub fn with_enabled(&self, owner: &Owner, enabled: bool) -> Self {
        self.rewritten(|out, line, content| match content {
            Content::Entry(entry, fields) if owner.is(entry.owner) && entry.enabled != enabled => {
                let length = line.strip_suffix(b"\n").unwrap_or(line).len();
                let (before, body) = line.split_at(length - fields.body.len());
                out.extend(before);
                if enabled {
                    out.extend(&body[1..]);
                } else {
                    out.push(b'!');
                    out.extend(body);
                }
            }
            _ => out.extend(line),
        })
    }

    /// With every entry in a form that shadow reads, or `None` if they all are. A trailing
    /// comment moves to the line above. No entry changes its meaning.
    pub fn repaired(&self) -> Option<Self> {
        if self.encoding.is_none() && self.entries().all(|entry| entry.defect.is_none()) {
            return None;
        }
        Some(self.rewritten(|out, line, content| match content {
            Content::Entry(entry, fields) if entry.defect.is_some() => {
                write_clean(out, &entry, &fields);
            }
            // An editor that saw one CRLF or mark left would save the whole file that way again.
            Content::Nothing => {
                let line = line.strip_prefix(text::UTF8_BOM).unwrap_or(line);
                match line.strip_suffix(b"\r\n") {
                    Some(comment) => out.extend([comment, b"\n"].concat()),
                    None => out.extend(line),
                }
            }
            _ => out.extend(line),
        }))
    }

    fn rewritten(&self, mut write: impl FnMut(&mut Vec<u8>, &[u8], Content<'_, K>)) -> Self {
        let mut bytes = Vec::with_capacity(self.bytes.len());
        for (line, content) in self.lines() {
            write(&mut bytes, line, content);
        }
        Self::new(bytes)
    }
}

fn write_clean<K>(out: &mut Vec<u8>, entry: &Entry<'_, K>, fields: &Fields<'_>) {
    match fields.comment {
        [] | b":" => {}
        [b'#', ..] => out.extend([fields.comment, b"\n"].concat()),
        extra_fields => out.extend([b"# ", extra_fields, b"\n"].concat()),
    }
    if !entry.enabled {
        out.push(b'!');
    }
    out.extend([entry.owner, fields.start, fields.count].join(&b':'));
    out.push(b'\n');
}
