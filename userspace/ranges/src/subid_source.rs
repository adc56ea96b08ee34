//! Where `newuidmap` takes subordinate ids from: the files, or a plug-in that `nsswitch.conf` names.

use std::fmt::{self, Display};

use isons_idmap::accounts::User;
use isons_idmap::subid::SubidFile;
use isons_idmap::{BLOCK, Id, IdKind, IdRange, IdSet, Printable, text};
use isons_sys::subid_plugin::{Plugin, PluginError};

use crate::accounts::NSSWITCH;
use crate::{Error, Holder, Host, Party, Result};

/// The most ids of one range whose owners a source is asked for.
const MAX_PROBES: u32 = 256;

/// shadow 4.17 passes over such a line, and its earlier versions do not.
const NO_NEWLINE: &str = "the line has no final newline";

/// What the `subid:` line of `nsswitch.conf` means to shadow's tools.
#[derive(Debug)]
pub enum SubidSource {
    /// There is no such line, or it says `files`.
    Files,
    /// It names a source that shadow passes over, for the reason given. The files count.
    Ignored(SourceLine, String),
    /// It names a source that replaces the files.
    Directory(Directory),
}

/// Prints as "the subid source `sss` (/etc/nsswitch.conf:12)".
#[derive(Debug)]
pub struct SourceLine {
    name: String,
    file: String,
    line: u32,
}

/// A source that replaces the files. Prints as its [`SourceLine`].
#[derive(Debug)]
pub struct Directory {
    line: SourceLine,
    /// `None` under `--root`, where no plug-in is loaded.
    plugin: Option<Plugin>,
}

impl Host {
    /// Reads `nsswitch.conf` as shadow does and, on the running system, loads the plug-in that it names.
    pub fn subid_source(&self) -> SubidSource {
        let config = self.read(NSSWITCH).ok().flatten().unwrap_or_default();
        let Some((line, name, defect)) = named_source(&config) else { return SubidSource::Files };
        let line = SourceLine { name, file: Printable::path(&self.shown(NSSWITCH)).to_string(), line };
        match defect {
            None | Some(NO_NEWLINE) if !self.is_live() => SubidSource::Directory(Directory { line, plugin: None }),
            Some(defect) => SubidSource::Ignored(line, defect.to_owned()),
            None => match Plugin::load(&line.name) {
                Ok(plugin) => SubidSource::Directory(Directory { line, plugin: Some(plugin) }),
                Err(error) => SubidSource::Ignored(line, error.to_string()),
            },
        }
    }
}

impl SubidSource {
    /// What someone who reads or edits the files should know.
    pub fn warning(&self) -> Option<String> {
        match self {
            Self::Files => None,
            Self::Ignored(line, reason) => Some(format!("shadow passes over {line}, and reads the files: {reason}")),
            Self::Directory(directory) => {
                Some(format!("newuidmap and newgidmap ask {directory}, and ignore the entries in subuid and subgid"))
            }
        }
    }

    /// See [`Directory::holders`]. The files' entries are not included.
    pub(crate) fn holders<K: IdKind>(&self, host: &Host, ids: IdRange<K>) -> Vec<Holder<K>> {
        if let Self::Directory(directory) = self { directory.holders(host, ids) } else { Vec::new() }
    }
}

/// The range that `choose` picks among `free` ids, asked again until `holders` finds none of its ids held.
pub(crate) fn avoiding<K: IdKind>(
    mut free: IdSet<K>,
    holders: impl Fn(IdRange<K>) -> Vec<IdRange<K>>,
    choose: impl Fn(&IdSet<K>) -> Option<IdRange<K>>,
) -> Option<IdRange<K>> {
    loop {
        let chosen = choose(&free)?;
        let held: IdSet<K> = holders(chosen).into_iter().collect();
        if !held.overlaps(chosen) {
            return Some(chosen);
        }
        free = free.without(&held);
    }
}

impl Directory {
    /// The user's ranges, as the lines of a file.
    pub(crate) fn entries<K: IdKind>(&self, user: &User) -> Result<SubidFile<K>> {
        let ranges = self.ask(user, |plugin| plugin.ranges(&user.name, K::KIND))?;
        let lines: String = ranges.iter().map(|[start, count]| format!("{}:{start}:{count}\n", user.uid)).collect();
        Ok(SubidFile::new(lines.into_bytes()))
    }

    pub(crate) fn grants<K: IdKind>(&self, user: &User, ids: IdRange<K>) -> Result<bool> {
        self.ask(user, |plugin| plugin.has_range(&user.name, K::KIND, ids.start().get(), ids.count()))
    }

    /// The source's ranges that reach into `ids`, as far as it tells. It cannot be listed, so it is asked about one id
    /// in each block. Some sources, SSSD among them, answer no such question.
    fn holders<K: IdKind>(&self, host: &Host, ids: IdRange<K>) -> Vec<Holder<K>> {
        let Some(plugin) = &self.plugin else { return Vec::new() };
        let step = BLOCK.max(ids.count() / MAX_PROBES) as usize;
        let probes = (ids.start().get()..ids.end()).step_by(step).chain([ids.last().get()]);
        let mut uids: Vec<_> = probes.map_while(|id| plugin.owners(id, K::KIND).ok()).flatten().collect();
        uids.sort_unstable();
        uids.dedup();
        let mut holders = Vec::new();
        for user in uids.into_iter().filter_map(|uid| host.user_by_uid(Id::new(uid)).ok()?) {
            let Ok(entries) = self.entries::<K>(&user) else { continue };
            let file = self.line.file.clone();
            let owner = Printable::new(&user.name).to_string();
            let party = Party::Entry { file, line: self.line.line, owner, enabled: true };
            let reaching = entries.entries().filter_map(|entry| entry.range()).filter(|held| held.overlaps(ids));
            holders.extend(reaching.map(|ids| Holder { party: party.clone(), ids }));
        }
        holders
    }

    fn ask<T>(&self, user: &User, question: impl FnOnce(&Plugin) -> std::result::Result<T, PluginError>) -> Result<T> {
        let name = Printable::short(&user.name);
        let Some(plugin) = &self.plugin else {
            return Err(Error::new(format_args!("{name}'s ids come from {self}, which cannot be asked under --root"))
                .help("run the command on that system, without --root"));
        };
        question(plugin).map_err(|cause| {
            Error::new(format_args!("cannot get {name}'s ids from {self}: {cause}"))
                .help(format_args!("repair the source until `getsubids {name}` works"))
                .caused_by(cause)
        })
    }
}

impl Display for SourceLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the subid source `{}` ({}:{})", Printable::short(&self.name), self.file, self.line)
    }
}

impl Display for Directory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.line.fmt(f)
    }
}

/// The line and name of a source other than the files, and what keeps shadow's `nss_init` from reading it so.
fn named_source(config: &[u8]) -> Option<(u32, String, Option<&'static str>)> {
    let raw = String::from_utf8_lossy(config);
    let read_by_shadow = (1..).zip(raw.split_inclusive('\n')).find_map(|(number, line)| {
        let (key, rest) = line.split_at_checked("subid:".len())?;
        let rest = rest.trim_start_matches([' ', '\t', '\n']);
        (key.eq_ignore_ascii_case("subid:") && !rest.is_empty()).then_some((number, rest))
    });
    let other_than_files = |words: &str| {
        let mut words = words.split('#').next()?.split_whitespace();
        words.find(|word| *word != "files" && !word.contains(['[', '=', ']'])).map(str::to_owned)
    };
    if let Some((number, rest)) = read_by_shadow {
        let name = other_than_files(rest)?;
        let defect = match rest.strip_prefix(&name).map(|after| after.chars().next()) {
            None => Some("only the first source on the line counts"),
            Some(None) => Some(NO_NEWLINE),
            Some(Some(' ' | '\t' | '\n')) => None,
            Some(Some('\r')) => Some("the line ends in a carriage return"),
            Some(Some(_)) => Some("the name is not followed by a plain space or a newline"),
        };
        return Some((number, name, defect));
    }
    text::lines(&text::decode(config).ok()?).find_map(|(number, line)| {
        let (_, rest) = line.split_once(':').filter(|(key, _)| key.trim().eq_ignore_ascii_case("subid"))?;
        Some((number as u32, other_than_files(rest)?, Some("the line does not start with exactly `subid:`")))
    })
}
