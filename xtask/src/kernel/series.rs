//! The patches in `kernel-patches/`.
//!
//! The main base's are at the top. The long-term base has a directory with a `series` of its own, which names the main
//! base's file wherever that serves both.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::Linux;
use crate::cargo;

/// How `git apply` and `git am` take the series. One line of context is what lets most patches serve both bases.
pub(super) const CONTEXT: &str = "-C1";

pub(crate) fn directory(linux: Linux) -> PathBuf {
    let top = cargo::workspace().join("kernel-patches");
    if linux == Linux::Main { top } else { top.join(linux.to_string()) }
}

/// The lines of `series`, each a path relative to its directory.
pub(super) fn names(linux: Linux) -> Result<Vec<String>> {
    let series = directory(linux).join("series");
    let text = fs::read_to_string(&series).with_context(|| format!("cannot read {}", series.display()))?;
    let names = text.trim_start_matches('\u{feff}').lines().map(str::trim);
    Ok(names.filter(|name| !name.is_empty() && !name.starts_with('#')).map(Into::into).collect())
}

/// The patch files, in the order of `series`.
pub(crate) fn patches(linux: Linux) -> Result<Vec<PathBuf>> {
    Ok(names(linux)?.iter().map(|name| directory(linux).join(name)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_series_names_files_that_exist() -> Result<()> {
        for patch in [patches(Linux::Main)?, patches(Linux::LongTerm)?].concat() {
            assert!(patch.is_file(), "{} is missing", patch.display());
        }
        Ok(())
    }
}
