//! Finding the systemd services that need a network namespace.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use isons_idmap::Printable;

use crate::files::Host;

/// Of two files with one name, the one in the earlier directory counts.
const DIRECTORIES: [&str; 5] = [
    "etc/systemd/system",
    "run/systemd/system",
    "usr/local/lib/systemd/system",
    "usr/lib/systemd/system",
    "lib/systemd/system",
];

/// The services for which `PrivateNetwork=` is on once masks and drop-ins are applied.
pub(super) fn with_private_network(host: Host<'_>) -> Vec<String> {
    let mut found = Vec::new();
    for (name, path) in files(host, &[String::new()], ".service") {
        // A link under another name is an alias of a unit that is listed anyway, or a mask.
        if !host.resolve(&path).is_some_and(|target| target.ends_with(&name)) {
            continue;
        }
        let drop_ins = files(host, &[format!("{name}.d"), "service.d".to_owned()], ".conf");
        let sources = [path].into_iter().chain(drop_ins.into_values());
        let last = sources.rev().find_map(|file| setting(&host.read_text(file)?));
        if last == Some(true) {
            found.push(Printable::new(&name).to_string());
        }
    }
    found
}

/// The files in effect whose names end in `suffix`, in `subdirectories` of the unit directories.
fn files(host: Host<'_>, subdirectories: &[String], suffix: &str) -> BTreeMap<String, PathBuf> {
    let mut files = BTreeMap::new();
    for subdirectory in subdirectories {
        for directory in DIRECTORIES.map(|base| Path::new(base).join(subdirectory)) {
            let listing = host.resolve(&directory).and_then(|path| fs::read_dir(path).ok());
            let entries = listing.into_iter().flatten().flatten();
            let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
            for name in names.filter(|name| name.ends_with(suffix)) {
                let path = directory.join(&name);
                files.entry(name).or_insert(path);
            }
        }
    }
    files
}

/// The last value that a unit file gives to `PrivateNetwork=`.
fn setting(unit: &str) -> Option<bool> {
    let mut assignments = unit.lines().rev().filter_map(|line| line.split_once('='));
    let (_, value) = assignments.find(|(key, _)| key.trim() == "PrivateNetwork")?;
    let value = value.trim().to_ascii_lowercase();
    Some(matches!(value.as_str(), "1" | "y" | "yes" | "t" | "true" | "on"))
}
