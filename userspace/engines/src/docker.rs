//! Docker's `daemon.json`.

use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value, json};

use crate::{Entry, NAME};

const RUNTIMES: &str = "runtimes";
const DEFAULT: &str = "default-runtime";
/// A key of our entry, which Docker ignores: the default that we replaced.
const REPLACED: &str = "replacedDefault";
/// The default of a file that names none.
const BUILT_IN: &str = "runc";

type Settings = Map<String, Value>;

fn parse(text: &str) -> Result<Settings> {
    let text = if text.trim().is_empty() { "{}" } else { text };
    let settings: Settings = serde_json::from_str(text).context("it is not a JSON object")?;
    let is_object = |value: Option<&Value>| value.is_none_or(|value| value.is_object() || value.is_null());
    let runtimes = settings.get(RUNTIMES);
    ensure!(is_object(runtimes) && is_object(runtimes.and_then(|it| it.get(NAME))), "`{RUNTIMES}` must hold objects");
    Ok(settings)
}

/// The text stays as it is unless a setting changes.
fn edit(text: &str, change: impl FnOnce(&mut Settings)) -> Result<String> {
    let old = parse(text)?;
    let mut new = old.clone();
    change(&mut new);
    Ok(if new == old { text.to_owned() } else { serde_json::to_string_pretty(&new)? + "\n" })
}

pub(super) fn registration(text: &str) -> Result<Option<Entry>> {
    let settings = Value::Object(parse(text)?);
    let program = settings[RUNTIMES][NAME]["path"].as_str();
    Ok(program.map(|program| (program.into(), settings[DEFAULT] == NAME)))
}

pub(super) fn install(text: &str, program: &str, as_default: bool) -> Result<String> {
    edit(text, |settings| {
        let replaced = as_default.then(|| settings.insert(DEFAULT.to_owned(), json!(NAME))).flatten();
        let ours = &mut settings.entry(RUNTIMES).or_insert(Value::Null)[NAME];
        ours["path"] = json!(program);
        if let Some(replaced) = replaced.filter(|replaced| replaced != NAME) {
            ours[REPLACED] = replaced;
        }
    })
}

/// A daemon that `is_running` keeps its default through a reload, unless the file names another.
pub(super) fn restore_default(text: &str, is_running: bool) -> Result<String> {
    edit(text, |settings| {
        let ours = settings.get_mut(RUNTIMES).and_then(|runtimes| runtimes.get_mut(NAME)?.as_object_mut());
        let replaced = ours.and_then(|ours| ours.remove(REPLACED));
        if settings.get(DEFAULT).is_some_and(|default| default == NAME) {
            match replaced.filter(|name| name.as_str().is_some_and(|name| !name.is_empty())) {
                Some(name) => settings.insert(DEFAULT.to_owned(), name),
                None if is_running => settings.insert(DEFAULT.to_owned(), json!(BUILT_IN)),
                None => settings.remove(DEFAULT),
            };
        }
    })
}

/// A daemon that `is_running` keeps its runtimes too, unless the file has their key.
pub(super) fn uninstall(text: &str, is_running: bool) -> Result<String> {
    edit(&restore_default(text, is_running)?, |settings| {
        let ours = settings.get_mut(RUNTIMES).and_then(Value::as_object_mut).and_then(|it| it.remove(NAME));
        if ours.is_some() && settings[RUNTIMES] == json!({}) && !is_running {
            settings.remove(RUNTIMES);
        }
    })
}
