//! A drop-in for podman's `containers.conf`.

use anyhow::{Context, Result};
use isons_ranges::Host;

use crate::document::Document;
use crate::{Entry, NAME};

const MAIN_FILE: &str = "etc/containers/containers.conf";
const ENGINE: &[&str] = &["engine"];
const RUNTIMES: &[&str] = &["engine", "runtimes"];
/// podman allows `--cgroups=disabled` only under the runtimes in this list. Its manual adds an `s`, which it ignores.
const WITHOUT_CGROUPS: &str = "runtime_supports_nocgroup";
const BUILT_IN_WITHOUT_CGROUPS: [&str; 2] = ["crun", "krun"];

/// podman reads no drop-in while this is broken.
pub(super) fn main_file(host: &Host) -> Result<Document> {
    let bytes = host.read_file(MAIN_FILE)?.unwrap_or_default();
    crate::text(&bytes).and_then(Document::parse).with_context(|| format!("cannot read /{MAIN_FILE}"))
}

/// The drop-in repeats the main file's list, since an older podman cannot add to one.
pub(super) fn allow_without_cgroups(main: &Document, text: &str) -> Result<String> {
    let listed = main.get(ENGINE, WITHOUT_CGROUPS).and_then(|list| list.as_array());
    let others =
        listed.map_or(BUILT_IN_WITHOUT_CGROUPS.into(), |list| Vec::from_iter(list.iter().filter_map(|it| it.as_str())));
    let names: Vec<_> = others.into_iter().filter(|name| *name != NAME).chain([NAME]).collect();
    let mut document = Document::parse(text)?;
    document.set(ENGINE, WITHOUT_CGROUPS, names)?;
    Ok(document.finish())
}

fn is_default(document: &Document) -> bool {
    document.get(ENGINE, "runtime").and_then(|runtime| runtime.as_str()) == Some(NAME)
}

pub(super) fn registration(text: &str) -> Result<Option<Entry>> {
    let document = Document::parse(text)?;
    let program = document.get(RUNTIMES, NAME).and_then(|paths| paths.get(0)?.as_str());
    Ok(program.map(|program| (program.into(), is_default(&document))))
}

pub(super) fn install(text: &str, program: &str, as_default: bool) -> Result<String> {
    let mut document = Document::parse(text)?;
    if as_default {
        document.replace(ENGINE, "runtime", NAME)?;
    }
    document.set(RUNTIMES, NAME, vec![program])?;
    Ok(document.finish())
}

pub(super) fn restore_default(text: &str) -> Result<String> {
    let mut document = Document::parse(text)?;
    if is_default(&document) {
        document.restore(ENGINE, "runtime")?;
    }
    Ok(document.finish())
}

/// `None` if nothing is left of the file.
pub(super) fn uninstall(text: &str) -> Result<Option<String>> {
    let mut document = Document::parse(&restore_default(text)?)?;
    document.remove(RUNTIMES, NAME)?;
    document.remove(ENGINE, WITHOUT_CGROUPS)?;
    Ok(Some(document.finish()).filter(|text| !text.trim().is_empty()))
}
