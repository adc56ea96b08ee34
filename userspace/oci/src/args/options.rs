//! A command's options and operands, read as runc reads them and written as crun does.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, bail};
use isons_idmap::Printable;

/// Options as `name` or `letter|name`, with `=` after those that take a value.
pub(super) type Table = &'static [&'static str];

#[derive(Clone, Debug, PartialEq, Eq)]
enum Value {
    Switch(bool),
    Text(OsString),
}

/// By their long names, in the order given.
#[derive(Clone, Debug, Default)]
pub(crate) struct Options(Vec<(&'static str, Value)>);

impl Options {
    /// Takes the options at the start of `words`.
    pub(super) fn take(&mut self, table: Table, words: &mut &[OsString]) -> Result<()> {
        while let Some(word) = words.first().map(|word| word.as_bytes()).filter(|word| word.starts_with(b"-")) {
            words.split_off_first();
            if word == b"--" {
                break;
            }
            self.0.push(option(table, word, words)?);
        }
        Ok(())
    }

    /// Each value of an option that may be repeated.
    pub(crate) fn all(&self, name: &str) -> impl Iterator<Item = &OsStr> {
        self.0.iter().filter_map(move |(key, value)| match value {
            Value::Text(text) if *key == name => Some(text.as_os_str()),
            _ => None,
        })
    }

    /// The last value. As for runc, an empty one is none.
    pub(crate) fn text(&self, name: &str) -> Option<&OsStr> {
        self.all(name).last().filter(|text| !text.is_empty())
    }

    /// `None` if the switch is not given.
    pub(crate) fn switch(&self, name: &str) -> Option<bool> {
        self.0.iter().rfind(|(key, _)| *key == name).map(|(_, value)| *value == Value::Switch(true))
    }

    pub(crate) fn is_on(&self, name: &str) -> bool {
        self.switch(name) == Some(true)
    }

    pub(crate) fn set(&mut self, name: &'static str, value: impl Into<OsString>) {
        self.remove(&[name]);
        self.0.push((name, Value::Text(value.into())));
    }

    pub(crate) fn remove(&mut self, names: &[&str]) {
        self.0.retain(|(key, _)| !names.contains(key));
    }

    pub(crate) fn words(&self) -> Vec<OsString> {
        let word = |(name, value): &(&str, Value)| match value {
            Value::Switch(_) => self.is_on(name).then(|| format!("--{name}").into()),
            Value::Text(text) => (!text.is_empty()).then(|| [format!("--{name}=").as_ref(), &**text].join("".as_ref())),
        };
        self.0.iter().filter_map(word).collect()
    }
}

/// Go's flags take one dash or two before any name, and `=true` or `=false` after a switch.
fn option(table: Table, word: &[u8], rest: &mut &[OsString]) -> Result<(&'static str, Value)> {
    let bare = word.strip_prefix(b"--").unwrap_or(&word[1..]);
    let mut parts = bare.splitn(2, |&byte| byte == b'=');
    let given = parts.next().unwrap_or_default();
    let attached = parts.next();
    for entry in table {
        let (letter, entry) = entry.split_once('|').unwrap_or(("", entry));
        let name = entry.trim_end_matches('=');
        if given.is_empty() || given != name.as_bytes() && given != letter.as_bytes() {
            continue;
        }
        let value = match (entry.ends_with('='), attached) {
            (true, Some(text)) => Value::Text(OsStr::from_bytes(text).to_owned()),
            (true, None) => {
                Value::Text(rest.split_off_first().with_context(|| format!("--{name} needs a value"))?.clone())
            }
            (false, None | Some(b"1" | b"t" | b"T" | b"true" | b"True" | b"TRUE")) => Value::Switch(true),
            (false, Some(b"0" | b"f" | b"F" | b"false" | b"False" | b"FALSE")) => Value::Switch(false),
            (false, Some(_)) => bail!("--{name} takes only `true` or `false`"),
        };
        return Ok((name, value));
    }
    bail!("there is no option `{}`", Printable::short(word))
}
