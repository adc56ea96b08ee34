//! Editing a TOML file line by line, so that its comments and layout stay.
//!
//! Each edit is made twice, to the lines and to the parsed settings. A file in which the two then
//! differ, as one with inline tables may, is refused.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use toml::{Table, Value};

/// Ends a line that we added and can take out again.
const ADDED: &str = " # added by isons";
/// Stands between a line of ours and the one that it replaced.
const REPLACED: &str = " # set by isons, in place of: ";

pub(super) struct Document {
    /// Each with its line end.
    lines: Vec<String>,
    settings: Table,
    newline: &'static str,
}

impl Document {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let settings = text.parse().context("it is not valid TOML")?;
        let newline = if text.contains("\r\n") { "\r\n" } else { "\n" };
        Ok(Self { lines: text.split_inclusive('\n').map(str::to_owned).collect(), settings, newline })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.settings.is_empty()
    }

    pub(super) fn get(&self, table: &[&str], key: &str) -> Option<&Value> {
        table.iter().try_fold(&self.settings, |table, name| table.get(*name)?.as_table())?.get(key)
    }

    /// Gives `key` this value, in a way that [`Self::unset`] undoes.
    pub(super) fn set(&mut self, table: &[&str], key: &str, value: impl Into<Value>) -> Result<()> {
        let value = value.into();
        if self.get(table, key) == Some(&value) {
            return Ok(());
        }
        let (line, newline) = (format!("{key} = {value}"), self.newline);
        self.table(table)?.insert(key.to_owned(), value);
        if let Some(last) = self.lines.last_mut().filter(|last| !last.ends_with('\n')) {
            last.push_str(newline);
        }
        match (self.line_of(table, key), self.body(table)) {
            (Some(index), _) => {
                let old = &self.lines[index];
                let original = old.split_once(REPLACED).map_or(old.as_str(), |(_, original)| original);
                self.lines[index] = format!("{}{line}{REPLACED}{original}", indentation(old));
            }
            (None, Some(body)) => self.lines.insert(body.start, format!("{line}{newline}")),
            (None, None) => {
                let bare = |name: &str| name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
                let names = table.iter().map(|name| if bare(name) { name.to_string() } else { format!("\"{name}\"") });
                let header = format!("[{}]{ADDED}{newline}", names.collect::<Vec<_>>().join("."));
                self.lines.extend([header, format!("{line}{newline}")]);
            }
        }
        Ok(())
    }

    /// Removes `key`, or brings back the line that [`Self::set`] replaced.
    pub(super) fn unset(&mut self, table: &[&str], key: &str) -> Result<()> {
        if self.get(table, key).is_none() {
            return Ok(());
        }
        self.table(table)?.remove(key);
        let Some(index) = self.line_of(table, key) else { return Ok(()) };
        if let Some((_, original)) = self.lines.remove(index).split_once(REPLACED) {
            self.table(table)?.extend(original.parse::<Table>()?);
            self.lines.insert(index, original.to_owned());
        } else if self.is_ours(table) && self.body(table).is_some_and(|body| body.is_empty()) {
            self.lines.remove(index - 1);
        }
        Ok(())
    }

    /// Whether [`Self::set`] wrote the table's header.
    pub(super) fn is_ours(&self, table: &[&str]) -> bool {
        let header = self.body(table).and_then(|body| self.lines.get(body.start.checked_sub(1)?));
        header.is_some_and(|header| header.trim_end().ends_with(ADDED))
    }

    /// Removes the table `name`, with those in it.
    pub(super) fn remove_table(&mut self, table: &[&str], name: &str) -> Result<()> {
        if self.get(table, name).is_some() {
            self.table(table)?.remove(name);
        }
        let path: Vec<_> = table.iter().chain([&name]).map(|name| name.to_string()).collect();
        while let Some(index) = self.lines.iter().position(|line| header(line).is_some_and(|it| it.starts_with(&path)))
        {
            self.lines.drain(index..self.end_of_body(index + 1));
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Result<String> {
        let text = self.lines.concat();
        ensure!(
            text.parse().is_ok_and(|written| pruned(written) == pruned(self.settings)),
            "its runtimes are written as inline tables or with dotted keys; give each table a `[header]` of its own"
        );
        Ok(text)
    }

    fn table(&mut self, path: &[&str]) -> Result<&mut Table> {
        path.iter().try_fold(&mut self.settings, |table, name| {
            let inner = table.entry(*name).or_insert(Table::new().into());
            inner.as_table_mut().with_context(|| format!("`{name}` is not a table"))
        })
    }

    /// The lines under the table's header, or for no table those before the first.
    fn body(&self, table: &[&str]) -> Option<Range<usize>> {
        let start = match table {
            [] => 0,
            _ => 1 + self.lines.iter().position(|line| header(line).is_some_and(|path| path == table))?,
        };
        Some(start..self.end_of_body(start))
    }

    /// Comments before the next header belong to that.
    fn end_of_body(&self, start: usize) -> usize {
        let body = self.lines[start..].iter().take_while(|line| header(line).is_none()).enumerate();
        let settings = body.filter(|(_, line)| !line.trim().is_empty() && !line.trim_start().starts_with('#'));
        start + settings.last().map_or(0, |(index, _)| index + 1)
    }

    fn line_of(&self, table: &[&str], key: &str) -> Option<usize> {
        self.body(table)?.find(|&index| self.lines[index].parse::<Table>().is_ok_and(|line| line.contains_key(key)))
    }
}

/// The path that `line` names, if it is a table's header.
fn header(line: &str) -> Option<Vec<String>> {
    let mut table: Table = line.trim_start().starts_with('[').then(|| line.parse().ok())??;
    let mut path = Vec::new();
    while let Some((name, inner)) = table.into_iter().next() {
        path.push(name);
        table = if let Value::Table(inner) = inner { inner } else { Table::new() };
    }
    Some(path)
}

fn indentation(line: &str) -> &str {
    &line[..line.len() - line.trim_start().len()]
}

/// Without empty tables, which come and go with the headers below them.
fn pruned(table: Table) -> Table {
    let entries = table.into_iter().filter_map(|(name, value)| match value {
        Value::Table(inner) => Some(pruned(inner)).filter(|inner| !inner.is_empty()).map(|inner| (name, inner.into())),
        value => Some((name, value)),
    });
    entries.collect()
}
