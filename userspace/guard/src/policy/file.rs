//! Reads a policy file.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use isons_ebpf_common::{CgroupPath, MAX_RULES};
use isons_idmap::{IdRange, Printable, Uids, text};
use nix::unistd::User;
use serde::Deserialize;
use toml::de::DeTable;
use toml::{Spanned, Value};

use super::{Base, Policy, Share, VERSION, compile, mistakes};

const MAX_BYTES: u64 = 1 << 20;

/// Names the file, and the line if there is one.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct PolicyError(pub(super) String);

/// Gives the uid of a user's name.
pub(super) type UidOf<'a> = &'a dyn Fn(&str) -> Option<u32>;

/// Asks the running system's accounts.
pub(super) fn uid_on_this_host(name: &str) -> Option<u32> {
    Some(User::from_name(name).ok()??.uid.as_raw())
}

/// What is wrong, and at which bytes of the text.
struct Fault(Range<usize>, String);

fn fault<T>(at: &Spanned<T>, message: impl Display) -> Fault {
    Fault(at.span(), message.to_string())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    version: Option<i64>,
    #[serde(default)]
    base: Base,
    #[serde(default)]
    share: Vec<Spanned<Table>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[share]] table")]
struct Table {
    owners: Option<Spanned<Vec<Spanned<Value>>>>,
    cgroups: Option<Spanned<Vec<Spanned<String>>>>,
    uids: Option<Spanned<Value>>,
    gids: Option<Spanned<Value>>,
}

pub(super) fn read(path: &Path, uid_of: UidOf<'_>) -> Result<Policy, PolicyError> {
    parse(Printable::path(path).to_string(), &read_bytes(path)?, uid_of)
}

pub(super) fn read_bytes(path: &Path) -> Result<Vec<u8>, PolicyError> {
    let name = Printable::path(path).to_string();
    let mut bytes = Vec::new();
    if let Err(error) = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
        let help = "help: a policy is `strict`, `compatible` or the path of a TOML file";
        return Err(PolicyError(format!("cannot read the policy {name}: {error}\n  {help}")));
    }
    if bytes.len() as u64 > MAX_BYTES {
        return Err(PolicyError(format!("the policy {name} is over the limit of 1 MiB")));
    }
    Ok(bytes)
}

pub(super) fn text_of(name: &str, bytes: &[u8]) -> Result<String, PolicyError> {
    let text = text::decode(bytes).map_err(|error| PolicyError(format!("{name}: {error}")))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

pub(super) fn parse(name: String, bytes: &[u8], uid_of: UidOf<'_>) -> Result<Policy, PolicyError> {
    let text = text_of(&name, bytes)?;
    match interpret(&text, uid_of) {
        Ok((base, shares)) => Ok(Policy { name, base, shares }),
        Err(Fault(span, message)) => {
            let (number, line) = line_at(&text, span.start);
            let quote = if line.is_empty() { String::new() } else { format!("\n  | {}", Printable::short(line)) };
            let (cause, help) = message.split_at(message.find('\n').unwrap_or(message.len()));
            Err(PolicyError(format!("{name}:{number}: {cause}{quote}{help}")))
        }
    }
}

/// The number and the text of the line that holds the byte at `offset`.
fn line_at(text: &str, offset: usize) -> (usize, &str) {
    let above = text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    (above + 1, text.lines().nth(above).unwrap_or_default().trim())
}

fn interpret(text: &str, uid_of: UidOf<'_>) -> Result<(Base, Vec<Share>), Fault> {
    let syntax = |error: toml::de::Error| {
        // The message may quote the file.
        let message: String = error.message().trim().chars().take(200).collect();
        let span = error.span().unwrap_or_default();
        let help = mistakes::syntax_help(line_at(text, span.start).1).map(|help| format!("\n  help: {help}"));
        Fault(span, Printable::new(&message).to_string() + &help.unwrap_or_default())
    };
    let keys = DeTable::parse(text).map_err(syntax)?.into_inner();
    // First, because a later format may have keys that this one refuses.
    if let Some(version) = keys.get("version")
        && let Some(number) = version.get_ref().as_integer()
        && i64::from_str_radix(number.as_str(), number.radix()) != Ok(VERSION)
    {
        return Err(fault(version, format_args!("this isons knows only version {VERSION} of the policy format")));
    }
    if let Some((span, message)) = mistakes::first(&keys) {
        return Err(Fault(span, message));
    }
    let document: Document = toml::from_str(text).map_err(syntax)?;
    if document.version.is_none() {
        return Err(Fault(0..0, format!("a policy must start with `version = {VERSION}`")));
    }
    if let Some(extra) = document.share.get(MAX_RULES) {
        return Err(fault(
            extra,
            format_args!("a policy holds at most {MAX_RULES} rules; list more owners or cgroups in one"),
        ));
    }
    Ok((document.base, document.share.iter().map(|table| share(table, uid_of)).collect::<Result<_, _>>()?))
}

fn share(table: &Spanned<Table>, uid_of: UidOf<'_>) -> Result<Share, Fault> {
    let Table { owners, cgroups, uids, gids } = table.get_ref();
    let share = Share {
        owners: list(owners, |value| owner(value, uid_of))?,
        cgroups: list(cgroups, cgroup)?,
        ids: [uids.as_ref().map(ids).transpose()?, gids.as_ref().map(ids).transpose()?],
    };
    if share == Share::default() {
        return Err(fault(table, "this rule would allow every overlap; give it `owners`, `cgroups`, `uids` or `gids`"));
    }
    Ok(share)
}

fn list<T, U: Ord>(
    list: &Option<Spanned<Vec<Spanned<T>>>>,
    item: impl Fn(&Spanned<T>) -> Result<U, Fault>,
) -> Result<BTreeSet<U>, Fault> {
    match list {
        Some(list) if list.get_ref().is_empty() => Err(fault(list, "the list is empty; leave it out to match any")),
        list => list.iter().flat_map(Spanned::get_ref).map(item).collect(),
    }
}

fn owner(value: &Spanned<Value>, uid_of: UidOf<'_>) -> Result<u32, Fault> {
    let uid = match value.get_ref() {
        Value::Integer(uid) => u32::try_from(*uid).ok(),
        Value::String(name) => match uid_of(name).or(name.parse().ok()) {
            Some(uid) => Some(uid),
            None => {
                return Err(fault(value, format_args!("there is no user `{}`; give a uid", Printable::short(name))));
            }
        },
        _ => None,
    };
    uid.filter(|&uid| uid != u32::MAX).ok_or_else(|| fault(value, "an owner is a name, or a uid from 0 to 4294967294"))
}

fn cgroup(value: &Spanned<String>) -> Result<String, Fault> {
    let pattern = value.get_ref();
    let path = pattern.strip_suffix('*').unwrap_or(pattern);
    let problem = if !path.starts_with('/') || path.starts_with("/sys/fs/cgroup/") {
        "give a cgroup's path as /proc/PID/cgroup does, such as \"/system.slice/docker.service\""
    } else if path.contains(['*', '\0', '\n', '\u{fffd}']) || path.contains("//") {
        "a cgroup's path is UTF-8 without `//`, and has `*` only at its end"
    } else if compile::prefix(pattern).len() > CgroupPath::CAPACITY {
        "a cgroup's path has at most 250 bytes; end a shorter one with `*`"
    } else {
        return Ok(pattern.clone());
    };
    Err(fault(value, problem))
}

fn ids(value: &Spanned<Value>) -> Result<(u32, u32), Fault> {
    let number = |text: &str| text.trim().parse::<u64>().ok();
    let single = |id| IdRange::<Uids>::inclusive(id, id);
    let range = match value.get_ref() {
        Value::Integer(id) => u64::try_from(*id).ok().map(single),
        Value::String(text) => match (text.split_once('-'), text.split_once(':')) {
            (Some((first, last)), _) => number(first).zip(number(last)).map(|(a, b)| IdRange::inclusive(a, b)),
            (_, Some((start, count))) => number(start).zip(number(count)).map(|(a, b)| IdRange::from_wide(a, b)),
            _ => number(text).map(single),
        },
        _ => None,
    };
    let range = range.ok_or_else(|| fault(value, "expected \"FIRST-LAST\", \"START:COUNT\" or one id"))?;
    range.map(|range| (range.start().get(), range.last().get())).map_err(|error| fault(value, error))
}
