//! Finds the keys and tables of a policy file that are not the format's, and says what was meant.

use std::ops::Range;

use isons_idmap::Printable;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

const TOP_KEYS: [&str; 3] = ["version", "base", "share"];
const RULE_KEYS: [&str; 4] = ["owners", "cgroups", "uids", "gids"];
const BASES: [&str; 2] = ["strict", "compatible"];

/// Other words for a key, which its spelling does not lead to.
const SYNONYMS: [(&str, &[&str]); 6] = [
    ("base", &["policy", "default", "extends", "preset", "profile"]),
    ("share", &["rule", "allow", "exception", "overlap"]),
    ("owners", &["user", "account", "owner_uid"]),
    ("cgroups", &["unit", "service", "slice", "path"]),
    ("uids", &["id", "range", "subuid", "uid_range", "uid_map"]),
    ("gids", &["group", "subgid", "gid_range", "gid_map"]),
];

/// The bytes of the text that are wrong, and the message.
pub(super) type Mistake = (Range<usize>, String);

type Key<'a> = Spanned<DeString<'a>>;

/// The mistake that stands first in the file.
pub(super) fn first(document: &DeTable<'_>) -> Option<Mistake> {
    let rules = document.iter().filter(|(key, _)| key.get_ref() == "share");
    let rules = rules.filter_map(|(_, rules)| rules.get_ref().as_array()).flatten();
    let in_rules = rules.filter_map(|rule| rule.get_ref().as_table()).flatten();
    let at_top = document.iter().map(|(key, value)| (key, at_top(key, value.get_ref())));
    let all = at_top.chain(in_rules.map(|(key, value)| (key, in_rule(key, value.get_ref()))));
    all.filter_map(|(key, message)| Some((key.span(), message?))).min_by_key(|(span, _)| span.start)
}

fn at_top(key: &Key<'_>, value: &DeValue<'_>) -> Option<String> {
    let (name, shown) = (key.get_ref().as_ref(), Printable::short(key.get_ref().as_bytes()));
    let holds_tables =
        |value: &DeValue<'_>| value.as_array().is_some_and(|items| items.iter().all(|item| item.get_ref().is_table()));
    let (cause, help) = match (name, value) {
        ("version", DeValue::Integer(_)) => return None,
        ("version", _) => ("the version is a plain number".into(), "write `version = 1`".into()),
        ("base", DeValue::String(base)) if BASES.contains(&base.as_ref()) => return None,
        ("base", _) => {
            let help = match value.as_str().and_then(|base| nearest(base, &BASES)) {
                Some(base) => format!("did you mean `base = \"{base}\"`?"),
                None => "write `base = \"strict\"` or `base = \"compatible\"`".into(),
            };
            (format!("unknown base{}", value.as_str().map(quoted).unwrap_or_default()), help)
        }
        ("share", _) if holds_tables(value) => return None,
        ("share", _) => {
            ("`share` is a list of rules".into(), "start each rule with `[[share]]`, in double brackets".into())
        }
        (_, DeValue::Table(table)) if table.keys().any(|key| TOP_KEYS.contains(&key.get_ref().as_ref())) => (
            format!("unknown table `{shown}`"),
            "`version`, `base` and `[[share]]` stand at the top of the file, in no table".into(),
        ),
        _ if value.is_table() || value.as_array().is_some_and(|items| !items.is_empty() && holds_tables(value)) => {
            (format!("unknown table `{shown}`"), "did you mean `[[share]]`? A policy has no other table".into())
        }
        _ if RULE_KEYS.contains(&name) => {
            (format!("`{name}` belongs to a rule"), "put a `[[share]]` line above it".into())
        }
        _ => {
            let help = option_of_start(name).unwrap_or_else(|| match meant(name) {
                Some("share") => "did you mean `[[share]]`?".into(),
                Some(key) if RULE_KEYS.contains(&key) => format!("did you mean `{key}`, below a `[[share]]` line?"),
                Some(key) => format!("did you mean `{key}`?"),
                None => "a policy has `version`, `base` and `[[share]]` rules".into(),
            });
            (format!("unknown key `{shown}`"), help)
        }
    };
    Some(format!("{cause}\n  help: {help}"))
}

fn in_rule(key: &Key<'_>, value: &DeValue<'_>) -> Option<String> {
    let name = key.get_ref().as_ref();
    let (cause, help): (String, String) = match name {
        "owners" | "cgroups" if !value.is_array() => {
            (format!("`{name}` is a list"), format!("put its value in brackets: `{name} = [...]`"))
        }
        "uids" | "gids" if value.is_array() || value.is_table() => (
            format!("`{name}` is one range"),
            format!("write `{name} = \"FIRST-LAST\"`, and a `[[share]]` of its own for each further range"),
        ),
        _ if RULE_KEYS.contains(&name) => return None,
        "version" | "base" => (format!("`{name}` stands in a rule"), "move it above the first `[[share]]`".into()),
        _ => {
            let help = option_of_start(name).unwrap_or_else(|| match meant(name) {
                Some(key @ ("version" | "base")) => format!("did you mean `{key}`, above the first `[[share]]`?"),
                Some(key) if key != "share" => format!("did you mean `{key}`?"),
                _ => "a rule has `owners`, `cgroups`, `uids` and `gids`".into(),
            });
            (format!("unknown key{}", quoted(name)), help)
        }
    };
    Some(format!("{cause}\n  help: {help}"))
}

/// The next step for a line that is not TOML at all, if it shows a common slip.
pub(super) fn syntax_help(line: &str) -> Option<String> {
    let line = line.split('#').next()?.trim();
    if line.contains(['“', '”', '‘', '’']) {
        return Some("use straight quotes, not typographic ones".into());
    }
    if line.starts_with('[') {
        return (line != "[[share]]").then(|| "start each rule with `[[share]]`, in double brackets".into());
    }
    let (key, rest) = line.split_at(line.find([':', '=', ' ', '\t'])?);
    let key = meant(key)?;
    let Some(value) = rest.trim_start().strip_prefix('=') else {
        return Some(format!("a policy is TOML: write `{key} = VALUE`"));
    };
    let is_bare = !value.contains(['"', '\'']) && value.contains(|c: char| c.is_alphabetic() || "-:/".contains(c));
    is_bare.then(|| "put names, paths and ranges in double quotes".into())
}

fn option_of_start(name: &str) -> Option<String> {
    ["mode", "capacity"].contains(&name).then(|| format!("`--{name}` is an option of `isons guard start`"))
}

fn quoted(text: &str) -> String {
    format!(" `{}`", Printable::short(text))
}

/// The key, of either level, that `typed` stands for.
fn meant(typed: &str) -> Option<&'static str> {
    let plain = typed.to_lowercase().replace('-', "_");
    let singular = plain.strip_suffix('s').unwrap_or(&plain);
    let synonym = SYNONYMS.iter().find(|(_, words)| words.contains(&singular) || words.contains(&plain.as_str()));
    synonym.map(|(key, _)| *key).or_else(|| nearest(typed, &[TOP_KEYS.as_slice(), &RULE_KEYS].concat()))
}

/// The word that is a slip or two of the fingers away from `typed`.
fn nearest(typed: &str, words: &[&'static str]) -> Option<&'static str> {
    let typed = typed.to_lowercase();
    let candidates = words.iter().filter(|word| word.len().abs_diff(typed.len()) <= 2);
    let (distance, word) = candidates.map(|word| (strsim::osa_distance(&typed, word), *word)).min()?;
    (distance <= if word.len() > 4 { 2 } else { 1 }).then_some(word)
}
