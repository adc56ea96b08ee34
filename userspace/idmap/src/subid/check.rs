//! Everything that can be wrong with the two files, found in n log n.

use super::SubidFile;
use super::line::Content;
use super::parties::{Namer, Parties};
pub use super::problem::Finding;
use super::problem::Problem;
use super::rows::{Row, Rows, Sort, Standing};
use super::strangers::Strangers;
use crate::accounts::{Accounts, Record, UsedIds};
use crate::{BLOCK, Gids, Id, IdKind, IdRange, Kind, Uids};

/// podman's `--userns=auto` takes its ids from this name, which needs no account.
const PODMAN_POOL: &[u8] = b"containers";

/// The longest entry that can be meant to share the host's own ids.
const MAX_SHARED: u32 = 16;

/// Tells whether a user is a member of a group that is not their primary one.
pub type IsMember<'a> = &'a mut dyn FnMut(Record<'_>, Id<Gids>) -> bool;

/// What the findings follow from. It takes about 50 bytes a line, however many findings there are.
pub struct Analysis<'a> {
    parties: Parties<'a>,
    strangers: Strangers<'a>,
    uids: File<'a, Uids>,
    gids: File<'a, Gids>,
}

struct File<'a, K> {
    rows: Rows<'a, K>,
    used: UsedIds<'a, K>,
}

impl<'a> Analysis<'a> {
    /// Analyses the files.
    ///
    /// # Panics
    ///
    /// If they have 2 GiB together.
    pub fn new(
        uids: &'a SubidFile<Uids>,
        gids: &'a SubidFile<Gids>,
        accounts: &'a Accounts,
        is_member: IsMember<'_>,
    ) -> Self {
        assert!(uids.bytes().len() + gids.bytes().len() < 1 << 31, "positions in the files must fit in 32 bits");
        let mut namer = Namer::new(&accounts.users, [uids.bytes(), gids.bytes()]);
        let rows = (Rows::read(uids, &mut namer, 0), Rows::read(gids, &mut namer, uids.bytes().len()));
        let parties = namer.finish();
        let mut uids = File::new(rows.0, accounts, &parties, is_member);
        let mut gids = File::new(rows.1, accounts, &parties, is_member);
        uids.rows.compare_owners(&mut gids.rows);
        Self { parties, strangers: Strangers::new(accounts), uids, gids }
    }

    /// By file and line. Each is made when it is asked for.
    pub fn findings(&self) -> impl Iterator<Item = Finding<'a>> {
        let Self { parties, strangers, uids, gids } = self;
        uids.findings(parties, strangers).chain(gids.findings(parties, strangers))
    }
}

impl<'a, K: IdKind> File<'a, K> {
    fn new(mut rows: Rows<'a, K>, accounts: &'a Accounts, parties: &Parties<'a>, is_member: IsMember<'_>) -> Self {
        let used = UsedIds::new(accounts);
        for row in &mut rows.rows {
            let Some(ids) = row.ids::<K>().filter(|ids| ids.count() <= MAX_SHARED) else { continue };
            // The administrator may act as any account, and a user as themselves and their groups.
            let is_shared = if parties.is_manager(row.party) {
                used.within(ids).is_some_and(|(_, count)| count == ids.count())
            } else {
                parties.account(row.party).is_some_and(|user| {
                    (ids.start().get()..ids.end()).all(|id| match K::KIND {
                        Kind::Uid => user.id == id,
                        Kind::Gid => user.gid == Some(id) || is_member(user, Id::new(id)),
                    })
                })
            };
            if is_shared {
                row.sort = Sort::Shared;
            }
        }
        rows.find_overlaps(parties);
        Self { rows, used }
    }

    fn findings(&self, parties: &Parties<'a>, strangers: &Strangers<'a>) -> impl Iterator<Item = Finding<'a>> {
        let Rows { file, rows, overlaps } = &self.rows;
        let finding =
            move |row: &Row, problem| Finding { kind: K::KIND, line: row.line, owner: self.rows.owner(row), problem };
        let encoding = file.encoding().map(Problem::Encoding);
        let encoding = encoding.map(|problem| Finding { kind: K::KIND, line: 1, owner: b"", problem });
        let mut overlaps = &overlaps[..];
        let of_rows = (0..).zip(rows).flat_map(move |(index, row)| {
            let count = overlaps.iter().take_while(|[later, _]| *later == index).count();
            let rivals = overlaps.split_off(..count).unwrap_or_default();
            let with_rivals = rivals.iter().filter_map(move |[_, earlier]| self.overlap(row, &rows[*earlier as usize]));
            let problems = self.problems_of_text(row).into_iter().chain(with_rivals);
            problems.chain(self.problems_of_ids(row, parties, strangers)).map(move |problem| finding(row, problem))
        });
        encoding.into_iter().chain(of_rows)
    }

    fn problems_of_text(&self, row: &Row) -> Vec<Problem<'a>> {
        match row.is_flawed.then(|| self.rows.content(row)) {
            None | Some(Content::Nothing) => Vec::new(),
            Some(Content::Malformed { reason, .. }) => vec![Problem::Malformed(reason)],
            Some(Content::Entry(entry, _)) => {
                let start = entry.start;
                let count = entry.count;
                let is_too_high = count != 0 && IdRange::<K>::from_wide(start, count).is_err();
                let problems = [
                    entry.defect.map(Problem::Ignored),
                    entry.octal.then_some(Problem::Octal { start, count }),
                    entry.extra_fields.then_some(Problem::ExtraFields { start, count }),
                    (count == 0).then_some(Problem::Empty),
                    is_too_high.then_some(Problem::Past32Bits { start, count }),
                ];
                problems.into_iter().flatten().collect()
            }
        }
    }

    fn overlap(&self, row: &Row, earlier: &Row) -> Option<Problem<'a>> {
        let ids = row.ids()?.intersection(earlier.ids()?)?;
        Some(Problem::Overlap { ids, other: self.rows.owner(earlier), other_line: earlier.line })
    }

    fn problems_of_ids(&self, row: &Row, parties: &Parties<'a>, strangers: &Strangers<'a>) -> Vec<Problem<'a>> {
        let mut problems = Vec::new();
        let pool = parties.is_manager(row.party);
        let is_stranger = !pool && parties.account(row.party).is_none() && self.rows.owner(row) != PODMAN_POOL;
        // Such a line gives nobody ids. It is how an administrator keeps those of a directory from being handed out.
        if is_stranger && !row.enabled {
            return problems;
        }
        if let Some(ids) = row.ids::<K>() {
            if row.sort == Sort::Shared {
                problems.push(Problem::Shared { ids: ids.cast() });
            } else if let Some(((id, role, name), count)) = self.used.within(ids) {
                problems.push(Problem::Account { id: id.get(), role, name, more: count - 1 });
            }
            problems.extend(ids.overlaps(IdRange::FOREIGN).then_some(Problem::Foreign));
        }
        let other_line = row.other_line;
        match row.standing {
            Standing::Further => {}
            Standing::Repeats => problems.push(Problem::Repeated { other_line }),
            // What else is wrong with the owner's entries cannot be mended before this.
            _ if is_stranger => problems.push(strangers.problem(self.rows.owner(row))),
            lowest => {
                problems.extend((row.total < BLOCK).then_some(Problem::TooFew { total: row.total }));
                problems.extend((lowest == Standing::Unpaired).then_some(Problem::Unpaired));
                problems.extend((lowest == Standing::Differs).then_some(Problem::Differs { other_line, pool }));
            }
        }
        problems
    }
}
