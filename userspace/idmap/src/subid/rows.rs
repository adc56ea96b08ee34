//! One file's lines as rows of a fixed size, and how the rows bear on each other.

use super::SubidFile;
use super::line::{self, Content};
use super::parties::{Namer, Parties, Party};
use crate::{IdKind, IdRange, IdSet, Uids, overlap};

/// A line that says something. All that can be wrong with it follows from this and its text.
#[derive(Clone, Copy, Default)]
pub(super) struct Row {
    /// Where the owner starts in the file or, in a malformed line, the line.
    offset: u32,
    pub(super) line: u32,
    pub(super) party: Party,
    start: u32,
    count: u32,
    pub(super) enabled: bool,
    /// Whether the line's own text has a fault.
    pub(super) is_flawed: bool,
    pub(super) sort: Sort,
    pub(super) standing: Standing,
    /// What [`Standing::Repeats`] and [`Standing::Differs`] refer to.
    pub(super) other_line: u32,
    /// In an owner's lowest entry, how many ids the owner has.
    pub(super) total: u32,
}

const _: () = assert!(size_of::<Row>() == 32, "the limit on lines assumes this size");

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Sort {
    #[default]
    Malformed,
    /// Ids for containers alone.
    Subordinate,
    /// A few of the host's own ids, which the owner may use anyway.
    Shared,
}

/// Among the subordinate entries of its owner. The last three mark the lowest, and judge the other file's entries.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Standing {
    #[default]
    Further,
    Repeats,
    Agrees,
    Differs,
    Unpaired,
}

impl Row {
    /// Less any ids past 32 bits.
    pub(super) fn ids<K: IdKind>(&self) -> Option<IdRange<K>> {
        IdRange::new(self.start, self.count).ok()
    }
}

pub(super) struct Rows<'a, K> {
    pub(super) file: &'a SubidFile<K>,
    /// In file order.
    pub(super) rows: Vec<Row>,
    /// Indices of rows that share ids, the later line first, ascending. There are fewer pairs than rows.
    pub(super) overlaps: Vec<[u32; 2]>,
}

impl<'a, K: IdKind> Rows<'a, K> {
    /// The file starts at `position` of those that `namer` knows.
    pub(super) fn read(file: &'a SubidFile<K>, namer: &mut Namer<'_>, position: usize) -> Self {
        let offset = |part: &[u8]| part.as_ptr().addr() - file.bytes().as_ptr().addr();
        let mut rows = Vec::with_capacity(file.line_count() + 1);
        rows.extend(file.lines().filter_map(|(text, content)| match content {
            Content::Nothing => None,
            Content::Malformed { line, .. } => {
                Some(Row { offset: offset(text) as u32, line, is_flawed: true, ..Row::default() })
            }
            Content::Entry(entry, _) => {
                let (start, count) = entry.range().map_or((u32::MAX, 0), |ids| (ids.start().get(), ids.count()));
                let is_whole = count != 0 && u64::from(count) == entry.count;
                Some(Row {
                    offset: offset(entry.owner) as u32,
                    line: entry.line,
                    party: namer.party(entry.owner, position + offset(entry.owner)),
                    start,
                    count,
                    enabled: entry.enabled,
                    is_flawed: entry.defect.is_some() || entry.octal || entry.extra_fields || !is_whole,
                    sort: Sort::Subordinate,
                    ..Row::default()
                })
            }
        }));
        Self { file, rows, overlaps: Vec::new() }
    }

    /// Empty for a malformed line.
    pub(super) fn owner(&self, row: &Row) -> &'a [u8] {
        if row.sort == Sort::Malformed { b"" } else { line::owner_at(&self.file.bytes()[row.offset as usize..]) }
    }

    /// The row's line, read again.
    pub(super) fn content(&self, row: &Row) -> Content<'a, K> {
        let (bytes, offset) = (self.file.bytes(), row.offset as usize);
        let start = memchr::memrchr(b'\n', &bytes[..offset]).map_or(0, |at| at + 1);
        let end = memchr::memchr(b'\n', &bytes[offset..]).map_or(bytes.len(), |at| offset + at);
        Content::parse(row.line, &bytes[start..end])
    }

    pub(super) fn find_overlaps(&mut self, parties: &Parties<'_>) {
        let by_start = self.sorted_by(|row| row.start);
        let held = by_start.into_iter().filter_map(|index| {
            let row = &self.rows[index as usize];
            Some((row.ids::<K>()?, parties.with_managers_as_one(row.party), index))
        });
        self.overlaps =
            overlap::between_parties(held).map(|(one, other, _)| [one.max(other), one.min(other)]).collect();
        self.overlaps.sort_unstable();
    }

    /// Gives each subordinate entry of both files its [`Standing`].
    pub(super) fn compare_owners<L: IdKind>(&mut self, other: &mut Rows<'_, L>) {
        let key = |row: &Row| (row.party, row.start);
        let (mine, theirs) = (self.sorted_by(key), other.sorted_by(key));
        let (mut mine, mut theirs) = (&mine[..], &theirs[..]);
        while let Some(party) = self.next_party(mine).into_iter().chain(other.next_party(theirs)).min() {
            let (owned, twins) = (self.take_owned(&mut mine, party), other.take_owned(&mut theirs, party));
            self.add_up(owned);
            other.add_up(twins);
            if let ([first, ..], [twin, ..]) = (owned, twins) {
                let agree = self.numbers(owned).eq(other.numbers(twins))
                    || [true, false].into_iter().all(|state| self.ids(owned, state) == other.ids(twins, state));
                let (first, twin) = (&mut self.rows[*first as usize], &mut other.rows[*twin as usize]);
                first.standing = if agree { Standing::Agrees } else { Standing::Differs };
                (first.other_line, twin.standing) = (twin.line, Standing::Agrees);
            }
        }
    }

    /// The indices of the subordinate entries.
    fn sorted_by<Key: Ord>(&self, key: impl Fn(&Row) -> Key) -> Vec<u32> {
        let mut indices = Vec::with_capacity(self.rows.len());
        indices.extend((0..).zip(&self.rows).filter(|(_, row)| row.sort == Sort::Subordinate).map(|(index, _)| index));
        indices.sort_unstable_by_key(|&index| (key(&self.rows[index as usize]), index));
        indices
    }

    fn next_party(&self, indices: &[u32]) -> Option<Party> {
        indices.first().map(|&index| self.rows[index as usize].party)
    }

    /// Takes the entries of `party` off the front of `indices`.
    fn take_owned<'i>(&self, indices: &mut &'i [u32], party: Party) -> &'i [u32] {
        let count = indices.iter().take_while(|&&index| self.rows[index as usize].party == party).count();
        indices.split_off(..count).unwrap_or_default()
    }

    /// Marks the repeats among one owner's entries, and the lowest as unpaired.
    fn add_up(&mut self, owned: &[u32]) {
        let (mut total, mut reached, mut reached_by) = (0, 0, 0);
        for &index in owned {
            let row = &mut self.rows[index as usize];
            let Some(ids) = row.ids::<K>() else { continue };
            if row.start < reached {
                (row.standing, row.other_line) = (Standing::Repeats, reached_by);
            }
            if ids.end() > reached {
                total += ids.end() - reached.max(row.start);
                (reached, reached_by) = (ids.end(), row.line);
            }
        }
        if let Some(lowest) = owned.first().map(|&index| &mut self.rows[index as usize]) {
            (lowest.standing, lowest.total) = (Standing::Unpaired, total);
        }
    }

    fn numbers(&self, owned: &[u32]) -> impl Iterator<Item = (u32, u32, bool)> {
        owned.iter().map(|&index| &self.rows[index as usize]).map(|row| (row.start, row.count, row.enabled))
    }

    fn ids(&self, owned: &[u32], enabled: bool) -> IdSet<Uids> {
        let chosen = self.numbers(owned).filter(|&(.., state)| state == enabled);
        chosen.filter_map(|(start, count, _)| IdRange::new(start, count).ok()).collect()
    }
}
