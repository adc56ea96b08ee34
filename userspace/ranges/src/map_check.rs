//! Why the kernel or `newuidmap` would refuse a map on this host.

use isons_idmap::accounts::User;
use isons_idmap::subid::{Entry, Owner, SubidFile};
use isons_idmap::written::{Place, Remark, WrittenExtent, WrittenMap};
use isons_idmap::{Gids, Id, IdKind, IdMap, IdRange, IdSet, Kind, Printable, Uids};

use crate::subid::file_name;
use crate::survey::Live;
use crate::{Host, Party, Result, SubidSource};

/// How many entries are kept to explain why ids are not delegated.
const MAX_RELATED: usize = 1000;

/// The verdict on a map. Its strings are safe to show.
#[derive(Debug, Default)]
pub struct MapCheck {
    /// Each reason for which the map would be refused.
    pub faults: Vec<Remark>,
    /// What would be accepted, but is risky or seldom meant.
    pub warnings: Vec<Remark>,
    /// The lines that would delegate the missing ids, each with the file that it goes in.
    pub lines_to_add: Vec<(Kind, String)>,
    /// False for root on a host without shadow, who writes a map with no helper.
    pub asks_newuidmap: bool,
}

impl Host {
    /// Judges `map` as the kernel would, and as `newuidmap` and `newgidmap` would if `user` ran them.
    pub fn check_map(&self, map: &WrittenMap, user: &User) -> Result<MapCheck> {
        let mut check = MapCheck {
            faults: map.faults(),
            warnings: [map.repeats(), &map.host_root_warnings(), &map.no_root_warnings()].concat(),
            lines_to_add: Vec::new(),
            asks_newuidmap: user.uid.get() != 0 || !matches!(self.has_shadow(), Ok(false)),
        };
        let (source, live) = (self.subid_source(), Live::scan(self)?);
        if let (SubidSource::Ignored(..), Some(warning)) = (&source, source.warning()) {
            check.warnings.push(Place::default().remark("source", warning));
        }
        let owner = self.passwd()?.owner_of(user);
        let judge = Judge { host: self, map, user, owner, source, live };
        judge.check::<Uids>(user.uid, &mut check)?;
        judge.check::<Gids>(user.gid, &mut check)?;
        check.faults.sort_by_key(|fault| (fault.place.line.is_none(), fault.place.file.clone(), fault.place.line));
        Ok(check)
    }
}

struct Judge<'a> {
    host: &'a Host,
    map: &'a WrittenMap,
    user: &'a User,
    owner: Owner,
    source: SubidSource,
    live: Live,
}

impl Judge<'_> {
    fn check<K: IdKind>(&self, own: Id<K>, check: &mut MapCheck) -> Result<()> {
        if self.map.valid::<K>().next().is_none() {
            return Ok(());
        }
        // Anyone may map their own id, by itself, and that claims nothing.
        let extents = self.map.valid::<K>().map(|(written, extent)| (written, extent.outside()));
        let claims: Vec<_> = extents.filter(|&(_, ids)| Some(ids) != IdRange::single(own)).collect();
        if self.host.is_live() {
            self.check_running_kernel(&claims, check);
        }
        if check.asks_newuidmap {
            self.check_helper(K::KIND, check);
            self.check_delegation(&claims, check)?;
        }
        Ok(())
    }

    fn check_running_kernel<K: IdKind>(&self, claims: &[(&WrittenExtent, IdRange<K>)], check: &mut MapCheck) {
        let parent = self.host.read_text(format!("proc/self/{}_map", K::KIND));
        if let Some(parent) = parent.and_then(|text| IdMap::<K>::parse(text).ok()) {
            check.faults.extend(self.map.faults_under(&parent));
        }
        let level = self.host.read_text("proc/sys/kernel/userns_exclusive").and_then(|level| level.parse().ok());
        if let (Some(2), Some((second, _))) = (level, self.map.valid::<K>().nth(1)) {
            let remark =
                second.remark("exclusive", "is a second extent, and kernel.userns_exclusive=2 allows only one");
            check.faults.push(remark);
        }
        let is_claim = |party: &Party, ids: IdRange<K>| !matches!(party, Party::Namespace { owner_uid, .. } if ids.count() == 1 && ids.start().get() == *owner_uid);
        let holders: Vec<_> = self.live.mappers::<K>().filter(|holder| is_claim(&holder.party, holder.ids)).collect();
        let held: IdSet<K> = holders.iter().map(|holder| holder.ids).collect();
        for (written, ids) in claims.iter().filter(|(_, ids)| held.overlaps(*ids)).take(MAX_RELATED) {
            let Some((party, shared)) = holders.iter().find_map(|it| Some((&it.party, it.ids.intersection(*ids)?)))
            else {
                continue;
            };
            let remark = written.remark("in-use", format_args!("shares {} with {party}", shared.labelled()));
            match level.unwrap_or(0u8) {
                0 => check
                    .warnings
                    .push(remark.help("unless that is this container, `isons range free` finds other ids")),
                _ => check
                    .faults
                    .push(remark.help("kernel.userns_exclusive refuses that; `isons range free` finds other ids")),
            }
        }
    }

    /// What makes the helper refuse every map.
    fn check_helper(&self, kind: Kind, check: &mut MapCheck) {
        let (nowhere, file) = (Place::default(), self.host.subid_shown(kind));
        if self.host.find_program(&format!("new{kind}map")).is_none() {
            let remark = nowhere.remark("no-helper", format_args!("there is no new{kind}map on this host"));
            check.warnings.push(remark.help("install the package `uidmap` (Debian) or `shadow-utils` (Fedora)"));
        }
        if let Some(cause) = self.host.symlink_warning(kind) {
            check.faults.push(nowhere.remark("file", cause).help("replace the link with a copy of the file"));
        } else if !self.host.exists(file_name(kind)) {
            let remark = nowhere.remark("file", format_args!("there is no {file}, and new{kind}map stops without it"));
            check.faults.push(remark.help(format_args!("`touch {file}`")));
        }
    }

    fn check_delegation<K: IdKind>(&self, claims: &[(&WrittenExtent, IdRange<K>)], check: &mut MapCheck) -> Result<()> {
        let directory = if let SubidSource::Directory(directory) = &self.source { Some(directory) } else { None };
        let file: SubidFile<K> = match directory {
            Some(directory) => directory.entries(self.user)?,
            None => self.host.subid_file()?,
        };
        let granted = file.granted_by_shadow(&self.owner);
        let missing = claims.iter().map(|&(_, ids)| ids).collect::<IdSet<K>>().without(&granted);
        let related = file.entries().filter(|entry| entry.range().is_some_and(|ids| missing.overlaps(ids)));
        let related: Vec<_> = related.take(MAX_RELATED).collect();
        for &(written, ids) in claims {
            let lacking = IdSet::from(ids).without(&granted);
            let (owner, first) = (&self.owner, lacking.stretches().first().copied());
            let not_delegated = |ids: IdRange<K>| {
                let more = if lacking.stretches().len() > 1 { " and more" } else { "" };
                let verb = if lacking.total() == 1 { "is" } else { "are" };
                format!("maps {}{more}, which {verb} not delegated to {owner}", ids.labelled())
            };
            let remark = |message| written.remark("not-delegated", message);
            check.faults.extend(match (directory, first) {
                (Some(directory), _) if directory.grants(self.user, ids)? => None,
                (Some(directory), Some(first)) => Some(
                    remark(format!("{} by {directory}", not_delegated(first)))
                        .help("delegate the ids in that directory: newuidmap does not read the files"),
                ),
                (Some(directory), None) => Some(
                    remark(format!("is refused by {directory}"))
                        .help("keep each extent within one of the user's ranges"),
                ),
                (None, None) => None,
                (None, Some(first)) => {
                    let remark = remark(format!("{} in {}", not_delegated(first), self.host.subid_shown(K::KIND)));
                    let entry = related.iter().find(|entry| entry.range().is_some_and(|ids| lacking.overlaps(ids)));
                    Some(entry.into_iter().fold(remark, |remark, entry| remark.help(self.advice(&file, entry))))
                }
            });
        }
        if directory.is_none() {
            self.propose_lines(&missing, check)?;
        }
        Ok(())
    }

    /// About an entry that has ids which `newuidmap` does not grant to the user.
    fn advice<K: IdKind>(&self, file: &SubidFile<K>, entry: &Entry<'_, K>) -> String {
        let (line, owner) = (format!("sub{}:{}", K::KIND, entry.line), &self.owner);
        if !owner.is(entry.owner) {
            let other = Printable::short(entry.owner);
            return format!("{line} gives such ids to {other}; choose others, unless the two are to share them");
        }
        match (entry.enabled, entry.defect, file.encoding()) {
            (false, ..) => format!("{line} is disabled; `isons subid enable {owner}` enables it"),
            (_, _, Some(encoding)) => format!("the file {}; `isons subid check --fix` repairs it", encoding.as_str()),
            (_, defect, None) => {
                let defect = defect.map_or("a fault", |defect| defect.as_str());
                format!("shadow ignores {line}, which has {defect}; `isons subid check --fix` repairs it")
            }
        }
    }

    fn propose_lines<K: IdKind>(&self, missing: &IdSet<K>, check: &mut MapCheck) -> Result<()> {
        let is_plain = |name: &&str| {
            name.starts_with(char::is_alphabetic) && name.chars().all(|c| c.is_alphanumeric() || "._-@$".contains(c))
        };
        let name =
            str::from_utf8(&self.user.name).ok().filter(is_plain).map_or(self.user.uid.to_string(), str::to_owned);
        let line = |ids: &IdRange<K>| (K::KIND, format!("{name}:{}:{}", ids.start(), ids.count()));
        check.lines_to_add.extend(missing.stretches().iter().map(line));

        let file = format!("the lines for sub{}", K::KIND);
        if missing.overlaps(IdRange::FOREIGN) {
            let message = format_args!("{file} reach into the foreign range, which no process should run as");
            check.warnings.push(Place::default().remark("foreign", message));
        }
        if self.user.uid.get() != 0 && missing.total() != 0 {
            let accounts = self.host.accounts()?;
            let mut others = accounts.uses::<K>().filter(|&(.., name)| name != self.user.name);
            if let Some((id, role, other)) =
                others.find(|&(id, ..)| IdRange::single(id).is_some_and(|id| missing.overlaps(id)))
            {
                let (role, other, kind) = (role.as_str(), Printable::short(other), K::KIND);
                let message = format_args!("{file} would let {} act as {role} {other} ({kind} {id})", self.owner);
                check.warnings.push(Place::default().remark("account", message));
            }
        }
        Ok(())
    }
}
