//! A drop-in for podman's `containers.conf`.

use anyhow::{Context, Result};
use isons_ranges::Host;

use crate::toml_lines::Document;
use crate::{Entry, NAME};

const MAIN_FILE: &str = "etc/containers/containers.conf";
const ENGINE: &[&str] = &["engine"];
const RUNTIMES: &[&str] = &["engine", "runtimes"];

/// podman reads no drop-in while its main file is broken.
pub(super) fn check_main_file(host: &Host) -> Result<()> {
    let bytes = host.read_file(MAIN_FILE)?.unwrap_or_default();
    crate::text(&bytes).and_then(Document::parse).map(drop).with_context(|| format!("cannot read /{MAIN_FILE}"))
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
        document.set(ENGINE, "runtime", NAME)?;
    }
    document.set(RUNTIMES, NAME, vec![program])?;
    document.finish()
}

pub(super) fn restore_default(text: &str) -> Result<String> {
    let mut document = Document::parse(text)?;
    if is_default(&document) {
        document.unset(ENGINE, "runtime")?;
    }
    document.finish()
}

/// `None` if nothing is left of the file.
pub(super) fn uninstall(text: &str) -> Result<Option<String>> {
    let mut document = Document::parse(&restore_default(text)?)?;
    // The first may only bring back the path of an earlier installation.
    document.unset(RUNTIMES, NAME)?;
    document.unset(RUNTIMES, NAME)?;
    Ok(Some(document.finish()?).filter(|text| !text.trim().is_empty()))
}
