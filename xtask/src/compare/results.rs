//! What a run measured, and where: the contents of `compare.json`.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use isons_probe::{Mode, Part, Record, Samples, Value};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(crate) struct Results {
    version: u32,
    pub(crate) boots: Vec<Boot>,
}

/// One guest and all that was measured in it.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Boot {
    /// The lab's name for the kernel.
    pub(crate) kernel: String,
    pub(crate) kernel_release: String,
    pub(crate) qemu: String,
    pub(crate) accelerator: String,
    pub(crate) icount: bool,
    pub(crate) commit: String,
    /// Cargo's profile for the probe and for `isons`.
    pub(crate) profile: String,
    /// Wall time, the boot included.
    pub(crate) seconds: u64,
    pub(crate) records: Vec<Record>,
}

impl Results {
    pub(crate) fn new(boots: Vec<Boot>) -> Self {
        Self { version: VERSION, boots }
    }

    pub(crate) fn parse(text: &str) -> Result<Self> {
        let json: serde_json::Value = serde_json::from_str(text)?;
        ensure!(json["version"] == VERSION, "its version is {}, and this task reads {VERSION}", json["version"]);
        Ok(serde_json::from_value(json)?)
    }

    /// Replaces the file at once, so that an interrupted run can be resumed.
    pub(crate) fn save(&self, path: &Path) -> Result<()> {
        let draft = path.with_extension("json.new");
        fs::write(&draft, serde_json::to_string_pretty(self)? + "\n")
            .and_then(|()| fs::rename(&draft, path))
            .with_context(|| format!("cannot write {}", path.display()))
    }

    pub(crate) fn records(&self) -> impl DoubleEndedIterator<Item = &Record> {
        self.boots.iter().flat_map(|boot| &boot.records)
    }

    pub(crate) fn has(&self, mode: Mode, part: Part) -> bool {
        self.records().any(|record| record.mode == mode && record.part == part)
    }

    /// The modes that have any result.
    pub(crate) fn modes(&self) -> Vec<Mode> {
        Mode::ALL.iter().copied().filter(|&mode| self.records().any(|record| record.mode == mode)).collect()
    }

    pub(crate) fn get(&self, mode: Mode, metric: &str) -> Option<&Record> {
        self.records().rfind(|record| record.mode == mode && record.metric == metric)
    }

    pub(crate) fn samples(&self, mode: Mode, metric: &str) -> Option<&Samples> {
        match &self.get(mode, metric)?.value {
            Value::Samples(samples) => Some(samples),
            _ => None,
        }
    }

    /// The numbers of live namespaces at which making one more was measured, ascending.
    pub(crate) fn levels(&self) -> Vec<u32> {
        let levels = self.records().filter_map(|record| record.metric.strip_prefix("make.")?.parse().ok());
        levels.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_version_is_named() {
        let error = Results::parse(r#"{"version": 2, "runs": []}"#).err().unwrap();
        assert_eq!(error.to_string(), "its version is 2, and this task reads 1");
    }
}
