//! Reading a host's files by absolute paths, as engines' configs give them.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use isons_doctor::Files;
use isons_idmap::Printable;
use isons_ranges::Host;
use serde_json::Value;

/// Where `path` really is, after symlinks. It need not exist.
pub(crate) fn locate(host: &Host, path: &Path) -> Result<PathBuf> {
    host.locate(path).with_context(|| format!("cannot follow the links of {}", Printable::path(path)))
}

pub(crate) fn exists(host: &Host, path: &Path) -> bool {
    host.locate(path).is_some_and(|path| path.exists())
}

pub(crate) fn is_same(host: &Host, one: &Path, other: &Path) -> bool {
    host.locate(one).is_some_and(|one| host.locate(other) == Some(one))
}

pub(crate) fn read(host: &Host, path: &Path) -> Result<Option<Vec<u8>>> {
    Ok(host.read_file(relative(path)?)?)
}

/// Replaces a text file in one step, where `None` stands for no file. Returns whether it changed.
pub(crate) fn change(host: &Host, path: &Path, edit: impl Fn(Option<&str>) -> Result<Option<String>>) -> Result<bool> {
    let changed = host.change_file(relative(path)?, |bytes| {
        let old = bytes.map(crate::text).transpose()?;
        let new = edit(old)?;
        anyhow::Ok(if new.as_deref() == old { bytes.map(<[u8]>::to_vec) } else { new.map(String::into_bytes) })
    });
    changed.with_context(|| format!("{} is left as it was", Printable::path(path)))
}

/// For a directory that may have been made for the sake of `file`.
pub(crate) fn remove_parent_if_empty(host: &Host, file: &Path) {
    let _ = host.locate(&file.with_file_name("")).map(fs::remove_dir);
}

fn relative(path: &Path) -> Result<&str> {
    let relative = path.strip_prefix("/").unwrap_or(path).to_str();
    relative.with_context(|| format!("the path {} is not UTF-8", Printable::path(path)))
}

/// `Null` for a file that is absent or damaged, which its engine cannot use either.
pub(crate) fn json(host: &Host, path: &Path) -> Result<Value> {
    let bytes = read(host, path)?.unwrap_or_default();
    Ok(crate::text(&bytes).ok().and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default())
}

/// The string at `keys` in a TOML file, unless it is absent or empty or the file is damaged.
pub(crate) fn setting(host: &Host, path: &Path, keys: &[&str]) -> Option<String> {
    let bytes = read(host, path).ok()??;
    let settings = toml::Value::Table(crate::text(&bytes).ok()?.parse().ok()?);
    let value = keys.iter().try_fold(&settings, |table, key| table.get(key))?;
    value.as_str().filter(|text| !text.is_empty()).map(str::to_owned)
}

/// The paths in `directory`, in order. There are none if it is absent.
pub(crate) fn list(host: &Host, directory: &Path) -> Result<Vec<PathBuf>> {
    let explain = |error| anyhow!("cannot list {}: {error}", Printable::path(directory));
    let entries = match fs::read_dir(locate(host, directory)?) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(Vec::new()),
        entries => entries.map_err(explain)?,
    };
    let paths = entries.map(|entry| Ok(directory.join(entry?.file_name())));
    let mut paths = paths.collect::<io::Result<Vec<_>>>().map_err(explain)?;
    paths.sort();
    Ok(paths)
}

/// The last part of `path`.
pub(crate) fn name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
