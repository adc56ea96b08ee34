//! The patches in `kernel-patches/`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::cargo;

pub(crate) fn directory() -> PathBuf {
    cargo::workspace().join("kernel-patches")
}

/// The patch files, in the order of `series`.
pub(crate) fn patches() -> Result<Vec<PathBuf>> {
    let series = directory().join("series");
    let text = fs::read_to_string(&series).with_context(|| format!("cannot read {}", series.display()))?;
    let names = text.trim_start_matches('\u{feff}').lines().map(str::trim);
    Ok(names.filter(|name| !name.is_empty() && !name.starts_with('#')).map(|name| directory().join(name)).collect())
}
