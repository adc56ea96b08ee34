//! podman's containers, in root's store and in each user's.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use isons_ranges::Host;
use serde::Deserialize;

use super::{Container, Dependence, bolt, is_runtime, sqlite};
use crate::{NAME, files, processes};

/// podman reads the first that exists.
const STORAGE_FILES: [&str; 2] = ["/etc/containers/storage.conf", "/usr/share/containers/storage.conf"];
const GRAPH_ROOT: &str = "/var/lib/containers/storage";
const RUN_ROOT: &str = "/run/containers/storage";

/// Of what podman stores about a container.
#[derive(Deserialize)]
struct Config {
    id: String,
    name: String,
    /// A name or a path.
    #[serde(default)]
    runtime: String,
}

/// The containers of each store, and last those that are running.
pub(super) fn containers(host: &Host) -> Vec<Result<Vec<Container>>> {
    let file = STORAGE_FILES.map(Path::new).into_iter().find(|file| files::exists(host, file));
    let setting = |key| files::setting(host, file?, &["storage", key]);
    let graph_root = PathBuf::from(setting("graphroot").unwrap_or(GRAPH_ROOT.into()));
    // A transient store has its database here.
    let run_root = PathBuf::from(setting("runroot").unwrap_or(RUN_ROOT.into()));
    let roots = [graph_root, run_root].map(|store| in_store(host, &store, &Dependence::Name));
    let users = rootless_stores(host, setting("rootless_storage_path").as_deref());
    let users = users.iter().map(|store| in_store(host, store, &Dependence::NameOnly));
    roots.into_iter().chain(users).chain([Ok(running(host))]).collect()
}

/// Those of the local accounts, and of the directories in /home, which may be a directory service's.
fn rootless_stores(host: &Host, pattern: Option<&str>) -> BTreeSet<PathBuf> {
    let passwd = host.read_file("etc/passwd").ok().flatten().unwrap_or_default();
    let passwd = String::from_utf8_lossy(&passwd);
    let accounts = passwd.lines().filter_map(|line| match line.split(':').collect::<Vec<_>>()[..] {
        [name, _, uid, _, _, home, ..] => Some((name.to_owned(), uid, PathBuf::from(home))),
        _ => None,
    });
    let homes = files::list(host, Path::new("/home")).unwrap_or_default();
    let others = homes.into_iter().map(|home| (files::name(&home), "", home));
    let stores = accounts.chain(others).map(|(name, uid, home)| {
        let own = files::setting(host, &home.join(".config/containers/storage.conf"), &["storage", "graphroot"]);
        let pattern = own.as_deref().or(pattern).unwrap_or("$HOME/.local/share/containers/storage");
        let variables = [("HOME", &*home.to_string_lossy()), ("USER", &name), ("UID", uid)];
        let expand = |path: String, (name, value)| {
            path.replace(&format!("${name}"), value).replace(&format!("${{{name}}}"), value)
        };
        PathBuf::from(variables.into_iter().fold(pattern.to_owned(), expand))
    });
    stores.filter(|store| files::exists(host, store)).collect()
}

/// `by_name` is the dependence of a container in it that has the runtime's name.
fn in_store(host: &Host, store: &Path, by_name: &Dependence) -> Result<Vec<Container>> {
    let configs = sqlite_configs(host, store)?.into_iter().chain(bolt_configs(host, store)?);
    let containers = configs.filter_map(|Config { id, name, runtime }| {
        let dependence = match runtime.as_str() {
            NAME => by_name.clone(),
            program if is_runtime(program.as_ref()) => Dependence::Program(program.into()),
            _ => return None,
        };
        Some(Container::new(&id, &name, dependence))
    });
    Ok(containers.collect())
}

fn sqlite_configs(host: &Host, store: &Path) -> Result<Vec<Config>> {
    let path = store.join("db.sql");
    let shown = Printable::path(&path);
    let Some(database) = files::read(host, &path)?.filter(|bytes| !bytes.is_empty()) else { return Ok(Vec::new()) };
    for journal in ["db.sql-journal", "db.sql-wal"] {
        let is_empty = files::read(host, &store.join(journal))?.is_none_or(|changes| changes.is_empty());
        ensure!(is_empty, "{shown} is in the middle of a change");
    }
    let configs = sqlite::rows(&database, "ContainerConfig")
        .and_then(|rows| rows.iter().map(|row| serde_json::from_slice(row.get(3)?).ok()).collect());
    configs.with_context(|| format!("{shown} is damaged, or has a layout that isons does not know"))
}

/// A store that an older podman began keeps this kind of database.
fn bolt_configs(host: &Host, store: &Path) -> Result<Vec<Config>> {
    let Some(database) = files::read(host, &store.join("libpod/bolt_state.db"))? else { return Ok(Vec::new()) };
    let mut ids = BTreeSet::new();
    for driver in files::list(host, store)?.iter().filter(|entry| files::name(entry).ends_with("-containers")) {
        ids.extend(files::list(host, driver)?.iter().map(|container| files::name(container)));
    }
    let configs = bolt::objects(&database, r#"{"spec":{"#).filter_map(|object| Config::deserialize(object).ok());
    Ok(configs.filter(|config| ids.contains(&config.id)).collect())
}

/// From their monitors' command lines. This finds a store in any other place, and the containers of another runtime
/// that started while ours was the default: the podman that cleans up after them is given that default's name.
fn running(host: &Host) -> Vec<Container> {
    const FOR_PODMAN: &str = "--exit-command-arg";
    let monitors = processes::named(host, "conmon");
    let has = |words: &[String], option| words.iter().any(|word| word == option);
    // That of an `exec` has `-e`.
    let containers = monitors.iter().filter(|words| has(words, FOR_PODMAN) && !has(words, "-e")).filter_map(|words| {
        let option = |name| processes::option(words, name);
        // A monitor outlives its container by moments, and the bundle does not.
        option("-b").filter(|bundle| files::exists(host, bundle.as_ref()))?;
        let is_told_the_name = words.windows(3).any(|it| it == ["--runtime", FOR_PODMAN, NAME]);
        let dependence = match is_runtime(option("-r")?.as_ref()) {
            true => Dependence::Name,
            false => is_told_the_name.then_some(Dependence::NameOnly)?,
        };
        Some(Container::new(option("-c")?, option("-n")?, dependence))
    });
    containers.collect()
}
