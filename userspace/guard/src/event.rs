//! A write that the guard refused, or would have.

use std::fmt::{self, Display};
use std::time::{Duration, SystemTime};

use isons_ebpf_common::{self as raw, CgroupPath, Ids};
use isons_idmap::{FOREIGN, Kind, Printable};
use serde::{Serialize, Serializer};

/// A write that the guard refused, or would have.
#[derive(Clone, Debug, Serialize)]
pub struct Event {
    /// When the map was written.
    #[serde(serialize_with = "rfc3339")]
    pub time: SystemTime,
    /// What became of the write.
    pub verdict: Verdict,
    /// What was wrong with it.
    pub reason: Reason,
    /// Whether the map was of uids or of gids.
    pub kind: Kind,
    /// Who wrote it.
    pub writer: Writer,
    /// The namespace written to, and the extent at fault.
    pub wanted: Party,
    /// With [`Reason::Overlap`].
    pub holder: Option<Party>,
    /// Whether the ids are those of an isolated namespace, not the host's.
    pub isolated: bool,
    /// The lane of the journal that it came from.
    #[serde(skip)]
    pub(crate) lane: u32,
}

/// What became of the write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// It failed with EPERM.
    Refused,
    /// Enforce mode would have refused it.
    Audited,
}

/// What was wrong with the write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Reason {
    /// A live namespace holds some of its ids.
    Overlap,
    /// A table is full.
    Full,
    /// The user holds too many claims.
    Quota,
    /// The guard could not find the map that the kernel had parsed.
    Unread,
    /// Too many namespaces share the ids to compare with them all.
    Crowded,
}

/// The process that wrote the map.
#[derive(Clone, Debug, Serialize)]
pub struct Writer {
    /// Its pid on the host.
    pub pid: u32,
    /// Its uid on the host.
    pub uid: u32,
    /// Escaped, and safe to show.
    pub command: String,
}

/// A namespace, and some of its ids.
#[derive(Clone, Debug, Serialize)]
pub struct Party {
    /// The extent's ids, unless the guard could not find the map.
    #[serde(flatten)]
    pub ids: Option<Span>,
    /// As in /proc/PID/ns/user.
    pub inode: u32,
    /// The user who made it.
    pub owner_uid: u32,
    /// A process that was in it when it was mapped or adopted.
    pub pid: Option<u32>,
    /// Of the process that wrote its map. Escaped, and ending in `...` if cut.
    pub cgroup: Option<String>,
    #[serde(skip)]
    pub(crate) raw_cgroup: CgroupPath,
}

/// Uids or gids, as the event's `kind` says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Span {
    /// The first id.
    pub start: u32,
    /// How many there are.
    pub count: u32,
}

impl Span {
    pub(crate) fn ids(self) -> Ids {
        Ids { first: self.start, last: self.start + (self.count - 1) }
    }
}

impl Event {
    /// `boot` is when the kernel's clock started.
    pub(crate) fn new(event: &raw::Event, lane: u32, boot: SystemTime) -> Self {
        let reason = match event.reason {
            raw::Reason::OVERLAP => Reason::Overlap,
            raw::Reason::FULL => Reason::Full,
            raw::Reason::QUOTA => Reason::Quota,
            raw::Reason::CROWDED => Reason::Crowded,
            _ => Reason::Unread,
        };
        let command = event.writer.command.split(|&byte| byte == 0).next().unwrap_or_default();
        Self {
            time: boot + Duration::from_nanos(event.time),
            verdict: if event.refused != 0 { Verdict::Refused } else { Verdict::Audited },
            reason,
            kind: if event.kind == raw::Kind::UID { Kind::Uid } else { Kind::Gid },
            writer: Writer {
                pid: event.writer.pid,
                uid: event.writer.uid,
                command: Printable::new(command).to_string(),
            },
            wanted: Party::new(&event.wanted),
            holder: (reason == Reason::Overlap).then(|| Party::new(&event.holder)),
            isolated: event.wanted.isolated != 0,
            lane,
        }
    }
}

impl Party {
    fn new(party: &raw::Party) -> Self {
        let Ids { first, last } = party.ids;
        let path: Vec<u8> = party.cgroup.bytes().collect();
        let cgroup = match &path[..] {
            [] => None,
            [b'/'] => Some("/".to_owned()),
            [path @ .., b'/'] if party.cgroup.is_whole() => Some(Printable::new(path).to_string()),
            cut => Some(format!("{}...", Printable::new(cut))),
        };
        Self {
            ids: last.checked_sub(first).map(|more| Span { start: first, count: more.saturating_add(1) }),
            inode: party.inode,
            owner_uid: party.owner,
            pid: Some(party.pid).filter(|&pid| pid != 0),
            cgroup,
            raw_cgroup: party.cgroup,
        }
    }
}

/// One line, without the time.
impl Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, writer: Writer { pid, uid, command }, wanted, .. } = self;
        f.write_str(if self.verdict == Verdict::Refused { "refused " } else { "would refuse " })?;
        let space = if self.isolated { "isolated " } else { "" };
        match wanted.ids {
            Some(ids) => write!(f, "{space}{kind}s {ids}")?,
            None => write!(f, "a {kind} map")?,
        }
        write!(f, " for {wanted}, written by {command} (pid {pid}, uid {uid}): ")?;
        match (&self.holder, self.reason) {
            (Some(holder @ Party { ids: Some(ids), .. }), _) => {
                write!(f, "{ids} is held by {holder}")?;
                f.write_str(if self.is_about_the_foreign_range() { FOREIGN_RULE } else { "" })
            }
            (_, Reason::Full) => f.write_str("the guard's tables are full; start it with a larger --capacity"),
            (_, Reason::Quota) => {
                f.write_str("its user holds too many claims; end some namespaces, or raise --capacity")
            }
            (_, Reason::Crowded) => f.write_str("too many namespaces share these ids"),
            _ => f.write_str("the guard could not find the map on the writer's stack; `isons doctor` tests the guard"),
        }
    }
}

const FOREIGN_RULE: &str = "; this is the foreign range, which the rule in the example foreign-range.toml shares";

impl Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "namespace {} (owner {}", self.inode, self.owner_uid)?;
        self.pid.iter().try_for_each(|pid| write!(f, ", pid {pid}"))?;
        self.cgroup.iter().try_for_each(|cgroup| write!(f, ", cgroup {cgroup}"))?;
        f.write_str(")")
    }
}

impl Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.start, self.ids().last)
    }
}

impl Event {
    fn is_about_the_foreign_range(&self) -> bool {
        let both = self.wanted.ids.zip(self.holder.as_ref().and_then(|holder| holder.ids));
        let foreign = Ids { first: FOREIGN.start, last: FOREIGN.end - 1 };
        !self.isolated && both.is_some_and(|(wanted, held)| foreign.covers(wanted.ids().intersection(held.ids())))
    }

    /// The time in UTC, as RFC 3339.
    pub fn timestamp(&self) -> impl Display {
        timestamp(self.time)
    }
}

fn timestamp(time: SystemTime) -> impl Display {
    // humantime panics on an earlier time.
    humantime::format_rfc3339_millis(time.max(SystemTime::UNIX_EPOCH))
}

fn rfc3339<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&timestamp(*time))
}
