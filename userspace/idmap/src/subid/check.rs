//! Everything that can be wrong with the two files, found in n log n.

use std::collections::HashMap;

use super::line::Content;
use super::overlap::{self, Claim};
pub use super::problem::Finding;
use super::problem::Problem;
use super::{Entry, MANAGERS, SubidFile, owner};
use crate::accounts::Accounts;
use crate::{BLOCK, Gids, IdKind, IdRange, IdSet, Uids};

/// podman's `--userns=auto` takes its ids from this name, which needs no account.
const PODMAN_POOL: &[u8] = b"containers";

/// An owner as one number: its uid, or a number above 32 bits if it has none.
type Party = u64;

/// The findings, by file and line.
pub fn check<'a>(uids: &'a SubidFile<Uids>, gids: &'a SubidFile<Gids>, accounts: &'a Accounts) -> Vec<Finding<'a>> {
    let mut parties = Parties::new(accounts);
    let mut uids = Checker::read(uids, &mut parties);
    let mut gids = Checker::read(gids, &mut parties);
    uids.check_alone(&parties, accounts);
    gids.check_alone(&parties, accounts);
    compare(&mut uids, &mut gids, &parties);
    let mut findings = uids.findings;
    findings.append(&mut gids.findings);
    findings.sort_by_key(|finding| (finding.kind, finding.line));
    findings
}

/// Tells which spellings mean the same owner.
struct Parties<'a> {
    by_name: HashMap<&'a [u8], Party>,
    /// Ascending.
    uids: Vec<u32>,
    managers: [Party; MANAGERS.len()],
}

impl<'a> Parties<'a> {
    fn new(accounts: &'a Accounts) -> Self {
        let mut uids: Vec<_> = accounts.users.iter().map(|user| user.id).collect();
        uids.sort_unstable();
        let mut by_name = HashMap::with_capacity(uids.len() + MANAGERS.len());
        for user in accounts.users.iter() {
            by_name.entry(user.name).or_insert(user.id.into());
        }
        by_name.entry(b"root").or_insert(0);
        let mut parties = Self { by_name, uids, managers: Default::default() };
        parties.managers = MANAGERS.map(|name| parties.of(name.as_bytes()));
        parties
    }

    fn of(&mut self, owner: &'a [u8]) -> Party {
        if let Some(uid) = owner::uid(owner) {
            let named = || self.by_name.get(owner).copied();
            let known = self.has_account(uid.into()).then_some(uid.into());
            return known.or_else(named).unwrap_or(uid.into());
        }
        let fresh = (1 << u32::BITS) + self.by_name.len() as Party;
        *self.by_name.entry(owner).or_insert(fresh)
    }

    fn has_account(&self, party: Party) -> bool {
        u32::try_from(party).is_ok_and(|uid| self.uids.binary_search(&uid).is_ok())
    }

    fn is_manager(&self, party: Party) -> bool {
        self.managers.contains(&party)
    }
}

type Owned<'a, K> = (Party, Entry<'a, K>);

struct Checker<'a, K> {
    /// By owner, then by start.
    entries: Vec<Owned<'a, K>>,
    findings: Vec<Finding<'a>>,
}

fn finding<'a, K: IdKind>(entry: &Entry<'a, K>, problem: Problem<'a>) -> Finding<'a> {
    Finding { kind: K::KIND, line: entry.line, owner: entry.owner, problem }
}

/// Each owner's entries.
fn by_owner<'e, 'a, K>(entries: &'e [Owned<'a, K>]) -> impl Iterator<Item = &'e [Owned<'a, K>]> {
    entries.chunk_by(|one, other| one.0 == other.0)
}

impl<'a, K: IdKind> Checker<'a, K> {
    /// Also finds what is wrong with single lines.
    fn read(file: &'a SubidFile<K>, parties: &mut Parties<'a>) -> Self {
        let of_line = |line, problem| Finding { kind: K::KIND, line, owner: b"", problem };
        let encoding = file.encoding().map(Problem::Encoding);
        let mut findings = Vec::from_iter(encoding.map(|problem| of_line(1, problem)));
        let mut entries = Vec::with_capacity(file.line_count() + 1);
        for (_, content) in file.lines() {
            match content {
                Content::Nothing => {}
                Content::Malformed { line, reason } => {
                    findings.push(of_line(line, Problem::Malformed(reason)));
                }
                Content::Entry(entry, _) => {
                    let mut report = |problem| findings.push(finding(&entry, problem));
                    let (start, count) = (entry.start, entry.count);
                    if let Some(defect) = entry.defect {
                        report(Problem::Ignored(defect));
                    }
                    if entry.octal {
                        report(Problem::Octal { start, count });
                    }
                    if entry.extra_fields {
                        report(Problem::ExtraFields { start, count });
                    }
                    if count == 0 {
                        report(Problem::Empty);
                    } else if IdRange::<K>::from_wide(start, count).is_err() {
                        report(Problem::Past32Bits { start, count });
                    }
                    entries.push((parties.of(entry.owner), entry));
                }
            }
        }
        entries.sort_unstable_by_key(|(party, entry)| (*party, entry.start, entry.line));
        Self { entries, findings }
    }

    fn check_alone(&mut self, parties: &Parties<'a>, accounts: &'a Accounts) {
        self.check_overlaps(parties);
        self.check_accounts(accounts);
        self.check_owners(parties);
    }

    fn check_overlaps(&mut self, parties: &Parties<'a>) {
        let claims = (0..).zip(&self.entries).filter_map(|(index, (party, entry))| {
            // Installers give LXD's pool to both `root` and `lxd`, and both mean the administrator.
            let party = if parties.is_manager(*party) { parties.managers[0] } else { *party };
            let range = entry.range()?;
            Some(Claim { range, party, index })
        });
        for pair in overlap::between_parties(claims.collect()) {
            let mut entries = pair.map(|claim| &self.entries[claim.index as usize].1);
            entries.sort_by_key(|entry| entry.line);
            let [earlier, later] = entries;
            let shared = pair[0].range.intersection(pair[1].range);
            self.findings.extend(shared.map(|ids| {
                let (ids, other, other_line) = (ids.cast(), earlier.owner, earlier.line);
                finding(later, Problem::Overlap { ids, other, other_line })
            }));
        }
    }

    fn check_accounts(&mut self, accounts: &'a Accounts) {
        let mut uses: Vec<_> = accounts.uses::<K>().collect();
        // Stable, so that a group comes before the users who have it as their primary group.
        uses.sort_by_key(|&(id, ..)| id);
        uses.dedup_by_key(|&mut (id, ..)| id);
        for (_, entry) in &self.entries {
            let Some(range) = entry.range() else { continue };
            let rest = &uses[uses.partition_point(|&(id, ..)| id < range.start())..];
            if let Some(&(id, role, name)) = rest.first().filter(|(id, ..)| range.contains(*id)) {
                let more = rest.partition_point(|&(id, ..)| id <= range.last()) as u32 - 1;
                let id = id.get();
                self.findings.push(finding(entry, Problem::Account { id, role, name, more }));
            }
        }
    }

    fn check_owners(&mut self, parties: &Parties<'a>) {
        for owned in by_owner(&self.entries) {
            let (party, first) = &owned[0];
            if !parties.has_account(*party) && !parties.is_manager(*party) && first.owner != PODMAN_POOL {
                self.findings.push(finding(first, Problem::NoAccount));
            }
            let (mut total, mut reached, mut other_line) = (0, 0, 0);
            for (_, entry) in owned {
                let Some(range) = entry.range() else { continue };
                if range.start().get() < reached {
                    self.findings.push(finding(entry, Problem::Repeated { other_line }));
                }
                if range.end() > reached {
                    total += range.end() - reached.max(range.start().get());
                    (reached, other_line) = (range.end(), entry.line);
                }
            }
            if total < BLOCK {
                self.findings.push(finding(first, Problem::TooFew { total }));
            }
        }
    }
}

/// Finds the owners on whom the two files disagree.
fn compare<'a>(uids: &mut Checker<'a, Uids>, gids: &mut Checker<'a, Gids>, parties: &Parties<'a>) {
    let unpaired = |owned: &[Owned<'a, Gids>]| finding(&owned[0].1, Problem::Unpaired);
    let mut twins = by_owner(&gids.entries).peekable();
    for owned in by_owner(&uids.entries) {
        let (party, first) = &owned[0];
        while let Some(passed) = twins.next_if(|twin| twin[0].0 < *party) {
            gids.findings.push(unpaired(passed));
        }
        match twins.next_if(|twin| twin[0].0 == *party) {
            None => uids.findings.push(finding(first, Problem::Unpaired)),
            Some(twin) if agree(owned, twin) => {}
            Some(twin) => {
                let (other_line, pool) = (twin[0].1.line, parties.is_manager(*party));
                uids.findings.push(finding(first, Problem::Differs { other_line, pool }));
            }
        }
    }
    gids.findings.extend(twins.map(unpaired));
}

/// Whether both lists grant the same numbers, and keep the same numbers disabled.
fn agree(uids: &[Owned<'_, Uids>], gids: &[Owned<'_, Gids>]) -> bool {
    fn ids<K: IdKind>(owned: &[Owned<'_, K>], enabled: bool) -> IdSet<Uids> {
        let entries = owned.iter().filter(|(_, entry)| entry.enabled == enabled);
        entries.filter_map(|(_, entry)| Some(entry.range()?.cast())).collect()
    }
    fn numbers<K>((_, entry): &Owned<'_, K>) -> (u64, u64, bool) {
        (entry.start, entry.count, entry.enabled)
    }
    uids.iter().map(numbers).eq(gids.iter().map(numbers))
        || [true, false].into_iter().all(|state| ids(uids, state) == ids(gids, state))
}
