//! The kernel's own style check.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use super::source::Source;
use crate::process::Run;

/// Fails on any error or warning but two, which only a person can mend: no sign-off, and no maintainer for new files.
pub(crate) fn run(source: &Source, patches: &[PathBuf]) -> Result<()> {
    let checkout = source.checkout("base", &source.base_tree()?)?;
    Command::new("perl")
        .args(["scripts/checkpatch.pl", "--quiet", "--show-types", "--no-signoff", "--ignore", "FILE_PATH_CHANGES"])
        .args(patches)
        .current_dir(&checkout.path)
        .read()?;
    Ok(())
}
