//! The command lines of an engine's processes.

use std::path::Path;

use isons_ranges::Host;

use crate::files;

/// The command line of each process whose program is called `name`.
pub(crate) fn named(host: &Host, name: &str) -> Vec<Vec<String>> {
    pids(host).filter_map(|pid| command_line(host, pid, name)).collect()
}

/// The environment that each of them was started with.
pub(crate) fn environments(host: &Host, name: &str) -> Vec<Vec<String>> {
    pids(host).filter_map(|pid| words(host, pid, name, "environ")).collect()
}

fn pids(host: &Host) -> impl Iterator<Item = u32> {
    let entries = files::list(host, Path::new("/proc")).unwrap_or_default();
    entries.into_iter().filter_map(|entry| files::name(&entry).parse().ok())
}

/// `None` unless the process lives and its program is called `name`.
pub(crate) fn command_line(host: &Host, pid: u32, name: &str) -> Option<Vec<String>> {
    words(host, pid, name, "cmdline")
}

fn words(host: &Host, pid: u32, name: &str, file: &str) -> Option<Vec<String>> {
    let read = |file| host.read_file(&format!("proc/{pid}/{file}")).ok().flatten();
    read("comm").filter(|comm| comm.trim_ascii_end() == name.as_bytes())?;
    Some(String::from_utf8_lossy(&read(file)?).split('\0').map(str::to_owned).collect())
}

/// The value of the first `NAME VALUE` or `NAME=VALUE` among `words`.
pub(crate) fn option<'a>(words: &'a [String], name: &str) -> Option<&'a str> {
    words.iter().enumerate().find_map(|(index, word)| match word.strip_prefix(name)? {
        "" => words.get(index + 1).map(String::as_str),
        rest => rest.strip_prefix('='),
    })
}
