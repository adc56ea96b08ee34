//! Digests of the checkout's files, which tell whether a check has anything new to judge.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::Run;
use crate::{cache, cargo};

/// Some of the checkout, as git's pathspecs.
pub(super) type Files = &'static [&'static str];

pub(super) const EVERYTHING: Files = &["."];
/// All but the manual and the guest suites.
pub(super) const PRODUCT_AND_LAB: Files = &[":!*.md", ":!docs", ":!tests"];
/// What boots a guest and judges its console.
pub(super) const VM: Files = &["xtask/src/vm"];

/// Covers each file that git tracks or would add, and how it differs from the last commit.
pub(super) fn digest(files: Files) -> Result<String> {
    digest_in(&cargo::workspace(), files).context("that needs a git checkout")
}

fn digest_in(top: &Path, files: Files) -> Result<String> {
    let git = |args: &[&str]| Command::new("git").current_dir(top).args(args).arg("--").args(files).read();
    let names = git(&["ls-files", "-z", "--cached", "--others", "--exclude-standard"])?;
    let contents = names.split('\0').map(|name| fs::read(top.join(name)).unwrap_or_default());
    let state = [git(&["diff", "--binary", "HEAD"])?, names.clone()];
    Ok(cache::key(state.map(String::into_bytes).into_iter().chain(contents)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_follows_its_own_files_and_no_others() -> Result<()> {
        let top = tempfile::tempdir()?;
        let git = |args: &[&str]| {
            let identity =
                ["-c", "user.name=isons", "-c", "user.email=isons@lab.invalid", "-c", "commit.gpgsign=false"];
            Command::new("git").current_dir(&top).args(identity).args(args).read()
        };
        let commit = || git(&["add", "."]).and_then(|_| git(&["commit", "--allow-empty", "--message=change"]));
        let digests = || [EVERYTHING, PRODUCT_AND_LAB].map(|files| digest_in(top.path(), files).unwrap());
        git(&["init"])?;
        commit()?;
        fs::create_dir(top.path().join("tests"))?;

        for (name, text, is_product) in
            [("main.rs", "a", true), ("main.rs", "b", true), ("README.md", "a", false), ("tests/main.rs", "a", false)]
        {
            let before = digests();
            fs::write(top.path().join(name), text)?;
            let edited = digests();
            commit()?;
            for after in [edited, digests()] {
                assert_eq!([after[0] != before[0], after[1] != before[1]], [true, is_product], "{name}");
            }
        }
        Ok(())
    }
}
