//! Finding the handler's place by asking containerd.
//!
//! Releases differ in which table they read for each version of the format, and in whether a drop-in adds to a table
//! or replaces it. So each place is tried, until containerd has the handler and every other setting as before.

use anyhow::{Result, anyhow, ensure};
use toml::{Table, Value};

use super::config::Config;
use super::daemon::Daemon;
use super::handler::{self, DEFAULT, Handler, Plugin, SYSTEMD_CGROUP};
use super::{Place, WantedHandler};
use crate::NAME;

/// `old` with the handler.
pub(super) fn install(daemon: &Daemon, old: &Config, wanted: WantedHandler<'_>) -> Result<Config> {
    let on_disk = daemon.settings_on_disk(old)?;
    handler::check_enabled(&on_disk)?;
    let settings_with =
        |config: &Config| if config == old { Ok(on_disk.clone()) } else { daemon.settings_with(config) };
    let before = settings_with(&old.without_handler()?)?;
    let handler = wanted.like(Plugin::of(&before).model(&before));

    let mut first_failure = None;
    for place in places(old)? {
        let tried = old.with_handler(place, &handler).and_then(|new| {
            judge(&before, &settings_with(&new)?, &handler)?;
            Ok(new)
        });
        match tried {
            Ok(new) => return Ok(new),
            Err(error) => _ = first_failure.get_or_insert(error),
        }
    }
    let cause = first_failure.unwrap_or_else(|| anyhow!("it has no file"));
    Err(anyhow!(
        "containerd takes the handler in none of its files: {cause:#}\n  \
         help: give every file the same `version`; `containerd config dump` shows the settings that are in force"
    ))
}

/// The likeliest first. A drop-in may be another program's, so it is edited only if it overrides the main file.
fn places(config: &Config) -> Result<Vec<Place>> {
    let mut places = Vec::from_iter(config.place()?);
    for file in [0].into_iter().chain((1..config.0.len()).rev()) {
        let mut document = config.0[file].document()?;
        if file == 0 {
            handler::add_version(&mut document)?;
        } else if !Plugin::ALL.iter().any(|plugin| plugin.is_in(document.settings())) {
            continue;
        }
        for plugin in [Plugin::of(document.settings())].into_iter().chain(Plugin::ALL) {
            if !places.contains(&Place { file, plugin }) {
                places.push(Place { file, plugin });
            }
        }
    }
    Ok(places)
}

fn judge(before: &Table, after: &Table, handler: &Handler<'_>) -> Result<()> {
    let plugin = Plugin::of(after);
    ensure!(plugin.program(after) == Some(handler.program.into()), "it would ignore the handler");
    let default = if handler.is_default { Some(NAME) } else { plugin.default_name(before) };
    ensure!(plugin.default_name(after) == default, "another file would decide `{DEFAULT}`");
    let has_systemd_cgroups = plugin.option(after, SYSTEMD_CGROUP) == Some(&Value::Boolean(true));
    ensure!(has_systemd_cgroups == handler.has_systemd_cgroups(), "another file would decide `{SYSTEMD_CGROUP}`");

    let [before, after] = [before, after].map(|settings| others(settings, plugin));
    let lost = before.iter().find(|setting| !after.contains(setting));
    match lost.or_else(|| after.iter().find(|setting| !before.contains(setting))) {
        Some((path, _)) => Err(anyhow!("the handler would change `{}`", path.join("."))),
        None => Ok(()),
    }
}

/// Each setting that has been made and is not the handler's, with its path.
fn others(settings: &Table, plugin: Plugin) -> Vec<(Vec<&str>, &Value)> {
    let ours = [vec!["imports"], plugin.path(&[DEFAULT]), plugin.path(&["runtimes", NAME])];
    let mut found = Vec::new();
    let mut pending = vec![(Vec::new(), settings)];
    while let Some((above, table)) = pending.pop() {
        for (key, value) in table {
            let path = [&above[..], &[key.as_str()]].concat();
            // containerd prints this default for its built-in handler, and fills it in later for any other.
            let is_default = key.starts_with("sandbox") && value.as_str() == Some("podsandbox");
            match value {
                _ if ours.contains(&path) || is_default || handler::is_unset(value) => {}
                Value::Table(inner) => pending.push((path, inner)),
                _ => found.push((path, value)),
            }
        }
    }
    found
}
