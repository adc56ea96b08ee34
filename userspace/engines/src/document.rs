//! Editing a TOML file so that its comments and layout stay, and so that each edit can be undone from the file alone.

use anyhow::{Context, Result};
use toml_edit::{DocumentMut, InlineTable, Item, Key, RawString, Table, TableLike, Value};

/// Ends a line that we added and can take out again.
const ADDED: &str = " # added by isons";
/// Stands between a line of ours and the one that it replaced.
const REPLACED: &str = " # set by isons, in place of: ";

pub(crate) struct Document {
    original: String,
    layout: DocumentMut,
    settings: toml::Table,
    is_edited: bool,
}

impl Document {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let settings = text.parse().context("it is not valid TOML")?;
        let layout = text.replace("\r\n", "\n").parse()?;
        Ok(Self { original: text.to_owned(), layout, settings, is_edited: false })
    }

    pub(crate) fn settings(&self) -> &toml::Table {
        &self.settings
    }

    pub(crate) fn get(&self, table: &[&str], key: &str) -> Option<&toml::Value> {
        table_at(&self.settings, table)?.get(key)
    }

    /// Gives `key` this value, and forgets any other.
    pub(crate) fn set(&mut self, table: &[&str], key: &str, value: impl Into<toml::Value>) -> Result<()> {
        self.write(table, key, value.into(), None)
    }

    /// The same for a key at the top, with a mark for [`Self::is_ours`].
    pub(crate) fn add(&mut self, key: &str, value: impl Into<toml::Value>) -> Result<()> {
        self.write(&[], key, value.into(), Some(ADDED.to_owned()))
    }

    /// Gives `key` this value, in a way that [`Self::restore`] undoes.
    pub(crate) fn replace(&mut self, table: &[&str], key: &str, value: impl Into<toml::Value>) -> Result<()> {
        let value = value.into();
        let old = self.item(table).and_then(Item::as_table_like).and_then(|table| table.get_key_value(key));
        let Some((name, Item::Value(old))) = old.filter(|_| self.get(table, key) != Some(&value)) else {
            return self.set(table, key, value);
        };
        let original = format!("{}{}={old}", name.display_repr(), text(name.leaf_decor().suffix()));
        if self.is_inline(table) {
            let note =
                format!("{}{}", note_start(REPLACED, &[table, &[key]].concat()), old.clone().decorated(" = ", ""));
            self.add_note(&note);
            return self.set(table, key, value);
        }
        self.write(table, key, value, Some(format!("{REPLACED}{original}")))
    }

    /// Removes `key`, or brings back what [`Self::replace`] replaced.
    pub(crate) fn restore(&mut self, table: &[&str], key: &str) -> Result<()> {
        let path = [table, &[key]].concat();
        let Some(Item::Value(ours)) = self.item(&path).cloned() else { return Ok(()) };
        if let Some(original) = self.take_note(&format!("{} = ", note_start(REPLACED, &path))) {
            let mut original: Value = original.trim().parse().context("the note of a replaced value is damaged")?;
            *original.decor_mut() = ours.decor().clone();
            self.table(table)?.get_mut(key).into_iter().for_each(|item| *item = original.clone().into());
            return self.settle();
        }
        let Some((_, line)) = text(ours.decor().suffix()).split_once(REPLACED) else { return self.remove(table, key) };
        let line: DocumentMut = line.parse().context("the comment with a replaced line is damaged")?;
        let (name, original) = line.get_key_value(key).context("the comment with a replaced line is damaged")?;
        if let Some((mut key, item)) = self.table(table)?.get_key_value_mut(key) {
            key.leaf_decor_mut().set_suffix(text(name.leaf_decor().suffix()));
            *item = original.clone();
        }
        self.settle()
    }

    /// Removes a value or a table, and those headers above it that we added and that are now empty.
    pub(crate) fn remove(&mut self, table: &[&str], key: &str) -> Result<()> {
        if self.get(table, key).is_none() {
            return Ok(());
        }
        self.take_note(&format!("{}\n", note_start(ADDED, &[table, &[key]].concat())));
        if !self.is_inline(table) {
            self.keep_comments_above(table, key)?;
        }
        self.table(table)?.remove(key);
        self.settle()?;
        self.remove_if_spare(table)
    }

    /// Whether we added this key at the top, this table's header, or an inline table around it.
    pub(crate) fn is_ours(&self, path: &[&str]) -> bool {
        let is_noted = |length| {
            let note = format!("{}\n", note_start(ADDED, &path[..length]));
            text(Some(self.layout.trailing())).contains(&note)
        };
        let decor = self.item(path).and_then(|item| match item {
            Item::Table(table) => Some(table.decor()),
            other => other.as_value().map(Value::decor),
        });
        decor.is_some_and(|decor| text(decor.suffix()).ends_with(ADDED)) || (1..=path.len()).any(is_noted)
    }

    pub(crate) fn finish(self) -> String {
        match self.is_edited {
            false => self.original,
            true if self.original.contains("\r\n") => self.layout.to_string().replace('\n', "\r\n"),
            true => self.layout.to_string(),
        }
    }

    /// Without a `comment`, the line keeps the one that it has.
    fn write(&mut self, table: &[&str], key: &str, value: toml::Value, comment: Option<String>) -> Result<()> {
        if self.get(table, key) == Some(&value) {
            return Ok(());
        }
        let mut value: Value = value.to_string().parse()?;
        let table = self.table(table)?;
        if let Some(Item::Value(old)) = table.get(key) {
            *value.decor_mut() = old.decor().clone();
        }
        if let Some(comment) = comment {
            value.decor_mut().set_suffix(comment);
        }
        *table.entry(key).or_insert(Item::None) = value.into();
        self.settle()
    }

    /// Reads the edited text again, which checks it and gives each new header its position.
    fn settle(&mut self) -> Result<()> {
        let text = self.layout.to_string();
        self.settings = text.parse().context("the edit would not be valid TOML")?;
        self.layout = text.parse()?;
        self.is_edited = true;
        Ok(())
    }

    fn item(&self, path: &[&str]) -> Option<&Item> {
        path.iter().try_fold(self.layout.as_item(), |item, name| item.as_table_like()?.get(name))
    }

    fn is_inline(&self, table: &[&str]) -> bool {
        self.item(table).is_some_and(Item::is_inline_table)
    }

    /// Makes the tables that are missing.
    fn table(&mut self, path: &[&str]) -> Result<&mut dyn TableLike> {
        let present = (1..=path.len()).take_while(|&length| self.item(&path[..length]).is_some()).count();
        if present < path.len() && self.is_inline(&path[..present]) && !self.is_ours(&path[..present]) {
            self.add_note(&note_start(ADDED, &path[..=present]));
        }
        let mut item = self.layout.as_item_mut();
        for name in path {
            let missing =
                if item.is_inline_table() { InlineTable::new().into() } else { Item::Table(implicit_table()) };
            item = item.as_table_like_mut().context("the settings are no table")?.entry(name).or_insert(missing);
            anyhow::ensure!(item.is_table_like(), "`{name}` is not a table");
        }
        // Such a table gets a header only once it has a value.
        if let Some(table) = item.as_table_mut().filter(|it| it.is_implicit() && !it.is_dotted() && !path.is_empty()) {
            *table.decor_mut() = toml_edit::Decor::new("", ADDED);
        }
        item.as_table_like_mut().context("the settings are no table")
    }

    fn remove_if_spare(&mut self, path: &[&str]) -> Result<()> {
        let Some((name, above)) = path.split_last().filter(|_| self.is_ours(path)) else { return Ok(()) };
        match self.item(path) {
            Some(Item::Table(table)) if table.get_values().is_empty() => {
                let (position, comments) = (table.position(), lines_above(table.decor().prefix()));
                self.insert_comments(position, &comments);
                let table = self.table(above)?.get_mut(name).and_then(Item::as_table_mut);
                table.into_iter().for_each(|table| table.set_implicit(true));
                self.settle()
            }
            Some(Item::Value(Value::InlineTable(table))) if table.is_empty() => self.remove(above, name),
            _ => Ok(()),
        }
    }

    /// To toml_edit, comments belong to the line below them, and would go with it.
    fn keep_comments_above(&mut self, table: &[&str], key: &str) -> Result<()> {
        let mut above_headers = Vec::new();
        let position = self.item(table).and_then(Item::as_table).and_then(Table::position);
        let parent = self.table(table)?;
        if let Some(Item::Table(doomed)) = parent.get_mut(key) {
            each_header(doomed, &mut |it| above_headers.push((it.position(), lines_above(it.decor().prefix()))));
            // The others must not be given to a header that is about to go.
            each_header(doomed, &mut |it| it.set_position(None));
        } else {
            let comments = lines_above(parent.key(key).and_then(|key| key.leaf_decor().prefix()));
            let later = parent.iter_mut().skip_while(|(name, _)| name.get() != key).skip(1);
            match later.into_iter().find(|(_, item)| item.is_value()) {
                Some((mut next, _)) => {
                    let prefix = comments + text(next.leaf_decor().prefix());
                    next.leaf_decor_mut().set_prefix(prefix);
                }
                None => above_headers.push((position, comments)),
            }
        }
        above_headers.sort();
        above_headers.iter().rev().for_each(|(position, comments)| self.insert_comments(*position, comments));
        Ok(())
    }

    /// Puts `comments` above the first header after the one at `position`.
    fn insert_comments(&mut self, position: Option<isize>, comments: &str) {
        let mut later = Vec::new();
        let is_later = |it: &Table| it.position() > position.max(Some(0));
        each_header(self.layout.as_table_mut(), &mut |it| later.extend(it.position().filter(|_| is_later(it))));
        let Some(next) = later.into_iter().min() else {
            return self.layout.set_trailing(comments.to_owned() + text(Some(self.layout.trailing())));
        };
        each_header(self.layout.as_table_mut(), &mut |it| {
            if it.position() == Some(next) {
                let prefix = comments.to_owned() + text(it.decor().prefix());
                it.decor_mut().set_prefix(prefix);
            }
        });
    }

    /// An inline table can hold no comment, so what we did to one is noted at the end of the file.
    fn add_note(&mut self, note: &str) {
        let end = text(Some(self.layout.trailing()));
        let newline = if end.is_empty() || end.ends_with('\n') { "" } else { "\n" };
        self.layout.set_trailing(format!("{end}{newline}{note}\n"));
    }

    /// Removes the note that begins with `start`, and returns the rest of it.
    fn take_note(&mut self, start: &str) -> Option<String> {
        let end = text(Some(self.layout.trailing())).to_owned();
        let note = end.split_inclusive('\n').find(|line| line.starts_with(start))?;
        self.layout.set_trailing(end.replacen(note, "", 1));
        Some(note[start.len()..].to_owned())
    }
}

pub(crate) fn table_at<'a>(settings: &'a toml::Table, path: &[&str]) -> Option<&'a toml::Table> {
    path.iter().try_fold(settings, |table, name| table.get(*name)?.as_table())
}

fn implicit_table() -> Table {
    let mut table = Table::new();
    table.set_implicit(true);
    table
}

fn note_start(mark: &str, path: &[&str]) -> String {
    let names: Vec<_> = path.iter().map(|name| Key::new(*name).to_string()).collect();
    format!("{}: {}", mark.trim_start().trim_end_matches([':', ' ']), names.join("."))
}

fn each_header(table: &mut Table, visit: &mut dyn FnMut(&mut Table)) {
    if !table.is_implicit() && !table.is_dotted() {
        visit(table);
    }
    for (_, item) in table.iter_mut() {
        match item {
            Item::Table(inner) => each_header(inner, visit),
            Item::ArrayOfTables(tables) => tables.iter_mut().for_each(|inner| each_header(inner, visit)),
            _ => {}
        }
    }
}

fn text(raw: Option<&RawString>) -> &str {
    raw.and_then(RawString::as_str).unwrap_or_default()
}

/// What precedes a line, without that line's indentation.
fn lines_above(prefix: Option<&RawString>) -> String {
    text(prefix).trim_end_matches([' ', '\t']).to_owned()
}
