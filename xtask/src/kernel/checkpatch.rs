//! The kernel's own style check.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use super::source::{BASE, Source};
use crate::process::Run;

/// Fails on any error or warning but two, which only a person can mend: no sign-off, and no maintainer for new files.
pub(crate) fn run(source: &Source, patches: &[PathBuf]) -> Result<()> {
    // The script needs no tree, and this way it never waits for a build.
    let scratch = tempfile::tempdir()?;
    for name in ["checkpatch.pl", "spelling.txt", "const_structs.checkpatch"] {
        fs::write(scratch.path().join(name), source.git().args(["show", &format!("{BASE}:scripts/{name}")]).read()?)?;
    }
    Command::new("perl")
        .args([
            "checkpatch.pl",
            "--no-tree",
            "--quiet",
            "--show-types",
            "--no-signoff",
            "--ignore",
            "FILE_PATH_CHANGES",
        ])
        .args(patches)
        .current_dir(scratch.path())
        .read()?;
    Ok(())
}
