//! The chart's values in the runtime's settings file.
//!
//! Every line that the chart adds or displaces is marked in the file itself. So one write changes the file, and a
//! pod can undo its predecessor's work after a reboot too.

use std::fs;
use std::str::FromStr;

use anyhow::{Context, Result};
use isons_doctor::Files;
use isons_ranges::Host;
use serde::{Deserialize, Serialize};
use toml::Table;
use toml_edit::{Document, Item, Key};

const DIRECTORY: &str = "/etc/isons";
const FILE: &str = "etc/isons/oci.toml";
/// Opens a file that the node did not have.
const MADE: &str = "# This file was made by the isons chart.\n";
const BYTE_ORDER_MARK: &str = "\u{feff}";
const ADDED: &str = " # set by the isons chart\n";
const DISPLACED: &str = "# replaced by the isons chart: ";

/// Values for the runtime's settings file, parsed from a JSON object. An absent one stays what the node has.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    size: Option<u32>,
    max_size: Option<u32>,
    ids: Option<Vec<String>>,
    needs_host: Option<String>,
    kubelet_dir: Option<String>,
}

impl FromStr for Settings {
    type Err = anyhow::Error;

    fn from_str(json: &str) -> Result<Self> {
        let settings: Self = serde_json::from_str(json)?;
        isons_oci::check_settings(toml::to_string(&settings)?.as_bytes())?;
        Ok(settings)
    }
}

impl Settings {
    /// Puts these values in place of an earlier pod's. With none, the file is again what the node had.
    pub(crate) fn apply(&self, host: &Host) -> Result<()> {
        let values = Table::try_from(self)?;
        let changed = host.change_file(FILE, |bytes| {
            let text = match bytes.map(str::from_utf8).transpose() {
                // The chart has not written such a file, and need not now.
                Err(_) if values.is_empty() => return Ok(bytes.map(<[u8]>::to_vec)),
                text => text.context("it is not UTF-8")?,
            };
            // It must stay in front of the chart's lines.
            let mark = if text.is_some_and(|text| text.starts_with(BYTE_ORDER_MARK)) { BYTE_ORDER_MARK } else { "" };
            let own = text.and_then(|text| nodes_own(&text[mark.len()..]));
            anyhow::Ok(with_values(own, &values)?.map(|text| [mark, &text].concat().into_bytes()))
        });
        if changed.with_context(|| format!("/{FILE} is left as it was"))? {
            tracing::info!("/{FILE} now has {} of the chart's values", values.len());
            // This fails unless the chart's file was all that it held.
            let _ = host.locate(DIRECTORY.as_ref()).map(fs::remove_dir);
        }
        Ok(())
    }
}

/// `text` without the chart's changes, or `None` if the node had no file and has added nothing.
fn nodes_own(text: &str) -> Option<String> {
    let lines = text.split_inclusive('\n').filter(|&line| line != MADE && !line.ends_with(ADDED));
    let own: String = lines.map(|line| line.strip_prefix(DISPLACED).unwrap_or(line)).collect();
    (!own.is_empty() || !text.starts_with(MADE)).then_some(own)
}

fn with_values(own: Option<String>, values: &Table) -> Result<Option<String>> {
    if values.is_empty() {
        return Ok(own);
    }
    let mut text = if own.is_none() { MADE.to_owned() } else { String::new() };
    text.extend(values.iter().map(|(key, value)| format!("{key} = {value}{ADDED}")));
    let own = own.unwrap_or_default();
    isons_oci::check_settings(own.as_bytes())?;
    let document = Document::parse(own.as_str())?;
    let span = |(key, value): (&Key, &Item)| Some(key.span()?.start..value.span()?.end);
    let replaced = Vec::from_iter(values.keys().filter_map(|name| span(document.get_key_value(name)?)));
    let mut start = 0;
    for line in own.split_inclusive('\n') {
        let end = start + line.len();
        let is_replaced = replaced.iter().any(|span| span.start < end && start < span.end);
        text.extend([if is_replaced { DISPLACED } else { "" }, line]);
        start = end;
    }
    Ok(Some(text))
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use tempfile::TempDir;

    use super::*;

    const OWN: &str =
        "\u{feff}version = 1\r\n# Our directory's users.\nids = [\n  \"5000000:100\",\n]\nsize = 70000 # enough";

    struct Node(TempDir);

    impl Node {
        fn with(contents: Option<&[u8]>) -> Self {
            let node = Self(TempDir::new().unwrap());
            fs::create_dir(node.0.path().join("etc")).unwrap();
            if let Some(contents) = contents {
                isons_ranges::replace_file(&node.file(), contents).unwrap();
            }
            node
        }

        fn file(&self) -> PathBuf {
            self.0.path().join(FILE)
        }

        fn apply(&self, json: &str) -> Result<()> {
            json.parse::<Settings>()?.apply(&Host::new(Some(self.0.path()))?)
        }

        fn settings(&self) -> Table {
            let text = fs::read_to_string(self.file()).unwrap();
            isons_oci::check_settings(text.as_bytes()).unwrap();
            text.trim_start_matches(BYTE_ORDER_MARK).parse().unwrap()
        }
    }

    #[test]
    fn a_value_replaces_only_its_own_key_and_the_nodes_bytes_come_back() {
        let node = Node::with(Some(OWN.as_bytes()));
        node.apply(r#"{"ids": ["7:1", "9:2"], "max_size": 16777216}"#).unwrap();
        assert_eq!(node.settings(), toml::toml! { version = 1 size = 70000 max_size = 16777216 ids = ["7:1", "9:2"] });
        node.apply(r#"{"size": 1000}"#).unwrap();
        assert_eq!(node.settings(), toml::toml! { version = 1 size = 1000 ids = ["5000000:100"] });
        node.apply("{}").unwrap();
        assert_eq!(fs::read_to_string(node.file()).unwrap(), OWN);
    }

    #[test]
    fn a_file_that_the_chart_made_goes_unless_the_administrator_has_added_to_it() {
        let node = Node::with(None);
        node.apply(r#"{"ids": []}"#).unwrap();
        assert_eq!(node.settings(), toml::toml! { ids = [] });
        node.apply("{}").unwrap();
        assert_eq!(fs::read_dir(node.0.path().join("etc")).unwrap().count(), 0);

        node.apply(r#"{"size": 9}"#).unwrap();
        fs::write(node.file(), fs::read_to_string(node.file()).unwrap() + "max_size = 10\n").unwrap();
        node.apply("{}").unwrap();
        assert_eq!(fs::read_to_string(node.file()).unwrap(), "max_size = 10\n");
    }

    #[test]
    fn without_values_any_file_stays_and_with_them_a_broken_one_is_refused() {
        for (contents, cause) in [(&b""[..], None), (b"\nsize = ", Some("oci.toml:2")), (b"\xff", Some("not UTF-8"))] {
            let node = Node::with(Some(contents));
            let error = node.apply(r#"{"size": 9}"#).err().map(|error| format!("{error:#}"));
            assert_eq!(error.is_some(), cause.is_some());
            assert!(error.zip(cause).is_none_or(|(error, cause)| error.contains(cause) && error.contains(FILE)));
            node.apply("{}").unwrap();
            assert_eq!(fs::read(node.file()).unwrap(), contents);
        }
    }

    #[test]
    fn a_wrong_value_is_refused_with_its_cause() {
        for (json, cause) in [
            (r#"{"size": 0}"#, "a number from 1"),
            (r#"{"maxSize": 5}"#, "unknown field `maxSize`"),
            (r#"{"needs_host": "runc"}"#, "expected `refuse` or `crun`"),
            (r#"{"kubelet_dir": "kubelet"}"#, "must start with /"),
            (r#"{"ids": ["5-9"]}"#, "START:COUNT"),
            (r#"{"ids": ["4294967294:2"]}"#, "4294967294"),
        ] {
            assert!(json.parse::<Settings>().unwrap_err().to_string().contains(cause), "{json}");
        }
    }
}
