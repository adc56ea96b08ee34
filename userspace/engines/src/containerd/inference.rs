//! Finding the handler's place with no containerd to ask. Only what every release reads alike is taken.

use anyhow::{Result, bail, ensure};
use isons_idmap::Printable;
use toml::{Table, Value};

use super::config::Config;
use super::handler::{self, Plugin};
use super::{Place, WantedHandler};

const NEWEST_VERSION: i64 = 4;
const ASK: &str = "or run the command where containerd is installed, without --root";

/// `old` with the handler.
pub(super) fn install(old: &Config, wanted: WantedHandler<'_>) -> Result<Config> {
    let mut bare = old.without_handler()?;
    bare.0[0].edit(handler::add_version)?;
    let files = bare.0.iter().map(|file| Ok(file.document()?.settings().clone())).collect::<Result<Vec<_>>>()?;
    files.iter().try_for_each(handler::check_enabled)?;
    let plugin = plugin(&bare, &files)?;

    let mut merged = Table::new();
    files.iter().for_each(|settings| merge(&mut merged, settings));
    // containerd 1 reads only version 2, and lets the last file replace the plugin's whole table.
    let overrides = |settings: &Table| match plugin {
        Plugin::NEWEST => wanted.is_default && plugin.default_name(settings).is_some(),
        _ => plugin.is_in(settings),
    };
    let place = Place { file: files.iter().rposition(overrides).unwrap_or(0), plugin };
    let later = old.place()?.filter(|found| found.plugin == plugin && found.file > place.file);
    old.with_handler(later.unwrap_or(place), &wanted.like(plugin.model(&merged)))
}

fn plugin(config: &Config, files: &[Table]) -> Result<Plugin> {
    let mut chosen = None;
    for (file, settings) in config.0.iter().zip(files) {
        let Some(version) = settings.get("version") else { continue };
        let path = Printable::path(&file.path);
        let is_known = version.as_integer().is_some_and(|version| (1..=NEWEST_VERSION).contains(&version));
        ensure!(is_known, "{path} has `version = {version}`, and isons knows versions 1 to {NEWEST_VERSION}");
        let plugin = Plugin::of(settings);
        ensure!(
            *chosen.get_or_insert(plugin) == plugin,
            "{path} has another `version` than the file before it, and releases of containerd merge such files differently\n  \
             help: give every file the same version, {ASK}"
        );
    }
    match chosen {
        Some(plugin) if plugin != Plugin::OLDEST => Ok(plugin),
        _ => bail!(
            "without `version = 2` or later, containerd 1 and 2 read handlers from different tables\n  \
             help: bring the file to such a version, {ASK}"
        ),
    }
}

fn merge(into: &mut Table, from: &Table) {
    for (key, value) in from {
        match (into.get_mut(key), value) {
            (Some(Value::Table(inner)), Value::Table(value)) => merge(inner, value),
            _ => _ = into.insert(key.clone(), value.clone()),
        }
    }
}
