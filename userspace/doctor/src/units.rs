//! Finding the systemd services whose settings need something of the host.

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

/// The services for which `PrivateNetwork=` is on.
pub(super) fn with_private_network(host: Host<'_>) -> Vec<String> {
    services(host, |unit| is_on(unit, "PrivateNetwork"))
}

/// The services that systemd starts with several short-lived namespaces on one id. It makes one to idmap each
/// directory of a dynamic user, and gives up if a map is refused.
pub(super) fn overlapping_themselves(host: Host<'_>) -> Vec<String> {
    services(host, |unit| {
        // An empty value clears the list.
        let count =
            |key| values(unit, key).rev().take_while(|list| !list.is_empty()).flat_map(str::split_whitespace).count();
        is_on(unit, "DynamicUser")
            && ["StateDirectory", "CacheDirectory", "LogsDirectory"].map(count).iter().sum::<usize>() > 1
    })
}

/// The services whose text is `wanted`, once masks and drop-ins are applied.
fn services(host: Host<'_>, wanted: impl Fn(&str) -> bool) -> Vec<String> {
    let mut found = Vec::new();
    for (name, path) in files(host, &[String::new()], ".service") {
        // A link under another name is an alias of a unit that is listed anyway, or a mask.
        if !host.resolve(&path).is_some_and(|target| target.ends_with(&name)) {
            continue;
        }
        let drop_ins = files(host, &[format!("{name}.d"), "service.d".to_owned()], ".conf");
        let sources = [path].into_iter().chain(drop_ins.into_values());
        if wanted(&Vec::from_iter(sources.filter_map(|file| host.read_text(file))).join("\n")) {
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

/// The values that a unit gives to `key`, in order.
fn values<'a>(unit: &'a str, key: &'a str) -> impl DoubleEndedIterator<Item = &'a str> {
    let assignments = unit.lines().filter_map(|line| line.split_once('='));
    assignments.filter(move |(found, _)| found.trim() == key).map(|(_, value)| value.trim())
}

fn is_on(unit: &str, key: &str) -> bool {
    let value = values(unit, key).next_back().unwrap_or_default().to_ascii_lowercase();
    matches!(value.as_str(), "1" | "y" | "yes" | "t" | "true" | "on")
}
