//! The runtime as a handler of containerd's CRI plugin.

mod config;
mod daemon;
mod handler;
mod inference;
mod location;
mod trial;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use isons_ranges::Host;

use self::config::Config;
use self::daemon::Daemon;
use self::handler::{Handler, Plugin};
pub use self::location::Containerd;
use crate::document::Document;
use crate::{Engine, Entry, NAME, stand_in};

const ROOT: &str = "/var/lib/containerd";
pub(crate) const STATE: &str = "/run/containerd";
/// In the state directory. It has a directory for each namespace, with the bundle of each task.
pub(crate) const BUNDLES: &str = "io.containerd.runtime.v2.task";

/// What [`Containerd::install`] did.
#[derive(Clone, Copy, Debug)]
pub struct Installation {
    /// Whether a file changed.
    pub changed: bool,
    /// Whether containerd itself has confirmed the result. It cannot where it is absent, or under another root.
    pub checked: bool,
}

/// A table in one of a [`Config`]'s files.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Place {
    file: usize,
    plugin: Plugin,
}

/// What was asked for.
#[derive(Clone, Copy)]
struct WantedHandler<'a> {
    program: &'a str,
    is_default: bool,
}

impl<'a> WantedHandler<'a> {
    fn like(self, model: toml::Table) -> Handler<'a> {
        Handler { program: self.program, is_default: self.is_default, model }
    }
}

impl Containerd {
    /// As [`Engine::install`], which like all else means this containerd from now on.
    pub fn install(&self, host: &Host, program: &Path, as_default: bool) -> Result<Installation> {
        stand_in::replacing(Engine::Containerd, host, program, |program| {
            self.check_is_the_only_one(host)?;
            let old = Config::read(host, &self.config)?;
            let is_default = as_default || old.entry()?.is_some_and(|(_, (_, is_default))| is_default);
            let daemon = Daemon::find(host, &self.unit)?;
            let new = old.with_wanted(WantedHandler { program, is_default }, daemon.as_ref())?;
            self.record(host)?;
            Ok(Installation { changed: new.write(host, &old)?, checked: daemon.is_some() })
        })
    }

    /// Whether containerd finds the handler in its config. Where it cannot be asked, the files decide.
    pub fn has_handler(&self, host: &Host) -> Result<bool> {
        let config = Config::read(host, &self.config)?;
        let Some(daemon) = Daemon::find(host, &self.unit)? else { return Ok(config.place()?.is_some()) };
        let settings = daemon.settings_on_disk(&config)?;
        Ok(Plugin::of(&settings).program(&settings).is_some())
    }

    /// The directory that has its images and snapshots.
    pub fn root(&self, host: &Host) -> PathBuf {
        self.setting(host, "root").unwrap_or(ROOT.into())
    }

    pub(crate) fn state(&self, host: &Host) -> PathBuf {
        self.setting(host, "state").unwrap_or(STATE.into())
    }

    fn setting(&self, host: &Host, key: &str) -> Option<PathBuf> {
        Config::read(host, &self.config).ok()?.setting(key).map(PathBuf::from)
    }

    /// The package's removal must find every handler.
    fn check_is_the_only_one(&self, host: &Host) -> Result<()> {
        let other = Self::recorded(host)?.config;
        ensure!(
            other == self.config || !matches!(registration(host), Ok(Some(_))),
            "{} has the runtime, and so {} cannot\n  help: run `isons oci uninstall containerd` first",
            Printable::path(&other),
            Printable::path(&self.config)
        );
        Ok(())
    }
}

impl Config {
    /// Where the handler is. A broken drop-in matters only if it may have one.
    fn place(&self) -> Result<Option<Place>> {
        for (index, file) in
            self.0.iter().enumerate().rev().filter(|(index, it)| *index == 0 || it.may_name_the_runtime())
        {
            let document = file.document()?;
            if let Some(plugin) = Plugin::ALL.into_iter().find(|it| it.program(document.settings()).is_some()) {
                return Ok(Some(Place { file: index, plugin }));
            }
        }
        Ok(None)
    }

    /// The file that has the handler, and what it says.
    fn entry(&self) -> Result<Option<(PathBuf, Entry)>> {
        let Some(Place { file, plugin }) = self.place()? else { return Ok(None) };
        let mut documents = self.0.iter().rev().filter_map(|file| file.document().ok());
        let is_default = documents.find_map(|it| plugin.default_name(it.settings()).map(|name| name == NAME));
        let program = plugin.program(self.0[file].document()?.settings());
        Ok(program.map(|program| (self.0[file].path.clone(), (program, is_default == Some(true)))))
    }

    fn with_wanted(&self, wanted: WantedHandler<'_>, daemon: Option<&Daemon>) -> Result<Self> {
        let new = match daemon {
            Some(daemon) => trial::install(daemon, self, wanted),
            None => inference::install(self, wanted),
        };
        new.with_context(|| format!("{} is left as it was", Printable::path(&self.main().path)))
    }

    fn edited(&self, change: impl Fn(&mut Document) -> Result<()>) -> Result<Self> {
        let mut config = self.clone();
        config.0.iter_mut().filter(|file| file.may_name_the_runtime()).try_for_each(|file| file.edit(&change))?;
        Ok(config)
    }

    fn without_handler(&self) -> Result<Self> {
        self.edited(handler::remove)
    }

    /// With the handler at `place`, and nowhere else.
    fn with_handler(&self, place: Place, handler: &Handler<'_>) -> Result<Self> {
        let mut config = if self.place()? == Some(place) { self.clone() } else { self.without_handler()? };
        config.0[0].edit(handler::add_version)?;
        config.0[place.file].edit(|document| handler.write(document, place.plugin))?;
        Ok(config)
    }
}

fn recorded_config(host: &Host) -> Result<Config> {
    Config::read(host, &Containerd::recorded(host)?.config)
}

pub(crate) fn registration(host: &Host) -> Result<Option<(PathBuf, Entry)>> {
    recorded_config(host)?.entry()
}

pub(crate) fn may_have_the_runtime(host: &Host) -> bool {
    recorded_config(host).map_or(true, |config| config.0.iter().any(|file| file.may_name_the_runtime()))
}

/// This asks no containerd, since the way back must be open whatever has become of that.
pub(crate) fn uninstall(host: &Host) -> Result<bool> {
    let old = recorded_config(host)?;
    old.without_handler()?.write(host, &old)
}

/// Brings back the default, and has the handler run `stand_in`.
pub(crate) fn retire(host: &Host, stand_in: &str) -> Result<bool> {
    let old = recorded_config(host)?;
    let mut new = old.edited(handler::restore_default)?;
    match new.place()? {
        Some(Place { file, plugin }) => new.0[file].edit(|it| handler::set_program(it, plugin, stand_in))?,
        None => {
            let daemon = Daemon::find(host, &Containerd::recorded(host)?.unit)?;
            new = old.with_wanted(WantedHandler { program: stand_in, is_default: false }, daemon.as_ref())?;
        }
    }
    new.write(host, &old)
}
