//! The runtime handlers in containerd's `config.toml`.

use anyhow::{Result, bail};
use toml::Value;

use crate::toml_lines::Document;
use crate::{Entry, NAME};

const SHIM: &str = "io.containerd.runc.v2";
const DEFAULT: &str = "default_runtime_name";
/// Opens a file that had no settings.
const FIRST_LINE: &str = "version = 2 # added by isons\n";
/// The one handler of a config that names none.
const BUILT_IN: &str = "runc";

/// The table that has the default's name and the handlers, which each version of the format puts elsewhere.
fn section(document: &Document) -> Result<[&'static str; 3]> {
    let plugin = match document.get(&[], "version") {
        None | Some(Value::Integer(1)) => "cri",
        Some(Value::Integer(2)) => "io.containerd.grpc.v1.cri",
        Some(Value::Integer(3)) => "io.containerd.cri.v1.runtime",
        Some(other) => bail!("it has `version = {other}`, and isons knows versions 1 to 3"),
    };
    Ok(["plugins", plugin, "containerd"])
}

fn below<'a>(section: [&'a str; 3], names: &[&'a str]) -> Vec<&'a str> {
    [&section, names].concat()
}

fn default_name<'a>(document: &'a Document, section: [&str; 3]) -> &'a str {
    document.get(&section, DEFAULT).and_then(Value::as_str).unwrap_or(BUILT_IN)
}

pub(super) fn registration(text: &str) -> Result<Option<Entry>> {
    let document = Document::parse(text)?;
    let section = section(&document)?;
    let program = document.get(&below(section, &["runtimes", NAME, "options"]), "BinaryName").and_then(Value::as_str);
    let is_default = default_name(&document, section) == NAME;
    Ok(program.map(|program| (program.into(), is_default)))
}

pub(super) fn install(text: &str, program: &str, as_default: bool) -> Result<String> {
    let mut document = Document::parse(text)?;
    if document.is_empty() {
        document = Document::parse(&format!("{FIRST_LINE}{text}"))?;
    }
    let section = section(&document)?;
    // kubelet names cgroups in one way for all handlers.
    let usual = below(section, &["runtimes", default_name(&document, section), "options"]);
    let systemd_cgroup = document.get(&usual, "SystemdCgroup").cloned();
    if as_default {
        document.set(&section, DEFAULT, NAME)?;
    }
    // In containerd 1, naming any handler removes the built-in one.
    if document.get(&section, "runtimes").is_none() {
        document.set(&below(section, &["runtimes", BUILT_IN]), "runtime_type", SHIM)?;
    }
    let (ours, options) = (below(section, &["runtimes", NAME]), below(section, &["runtimes", NAME, "options"]));
    if document.get(&ours, "pod_annotations").is_none() {
        document.set(&ours, "pod_annotations", vec!["isons.*"])?;
    }
    document.set(&ours, "runtime_type", SHIM)?;
    document.set(&options, "BinaryName", program)?;
    if let Some(value) = systemd_cgroup {
        document.set(&options, "SystemdCgroup", value)?;
    }
    document.finish()
}

pub(super) fn restore_default(text: &str) -> Result<String> {
    let mut document = Document::parse(text)?;
    let section = section(&document)?;
    if default_name(&document, section) == NAME {
        document.unset(&section, DEFAULT)?;
    }
    document.finish()
}

/// `None` if nothing but our own lines was in the file.
pub(super) fn uninstall(text: &str) -> Result<Option<String>> {
    let mut document = Document::parse(&restore_default(text)?)?;
    let section = section(&document)?;
    let runtimes = below(section, &["runtimes"]);
    document.remove_table(&runtimes, NAME)?;
    let as_we_added = Value::Table(toml::toml! { runc = { runtime_type = SHIM } });
    if document.get(&section, "runtimes") == Some(&as_we_added)
        && document.is_ours(&below(section, &["runtimes", BUILT_IN]))
    {
        document.remove_table(&runtimes, BUILT_IN)?;
    }
    let text = document.finish()?;
    Ok(match text.strip_prefix(FIRST_LINE) {
        Some("") => None,
        Some(comments) if Document::parse(comments)?.is_empty() => Some(comments.to_owned()),
        _ => Some(text),
    })
}
