//! Remembers which parts of a run have passed, so that `--resume` can go on from there.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use super::Tally;
use crate::process::Run;
use crate::{cache, cargo};

pub(super) struct Progress {
    /// A file for each part that passed, holding its counts. `None` outside a git checkout.
    directory: Option<PathBuf>,
    resume: bool,
}

impl Progress {
    /// The record of the checkout as it is now. Any edit starts another.
    pub(super) fn open(resume: bool) -> Result<Self> {
        let directory = match fingerprint() {
            Ok(key) => Some(cache::entry("test-runs", &key, |_| Ok(()))?),
            Err(error) if resume => return Err(error.context("--resume needs a git checkout")),
            Err(_) => None,
        };
        Ok(Self { directory, resume })
    }

    /// Runs the part that `identity` stands for, unless it has passed and the run is resumed.
    pub(super) fn once(&self, label: &str, identity: &str, run: impl FnOnce() -> Tally) -> Tally {
        let Some(file) = self.directory.as_ref().map(|directory| directory.join(cache::key([label, identity]))) else {
            return run();
        };
        if self.resume
            && let Ok(Ok((passed, skipped))) = fs::read(&file).map(|text| serde_json::from_slice(&text))
        {
            println!("{label} ... passed before");
            return Tally { passed, skipped, failed: Vec::new() };
        }
        let tally = run();
        let record = if tally.failed.is_empty() { format!("[{},{}]", tally.passed, tally.skipped) } else { "".into() };
        if let Err(error) = fs::write(&file, record) {
            eprintln!("warning: --resume will not know of {label}: {error}");
        }
        tally
    }
}

/// Covers the last commit, every edit and every new file.
fn fingerprint() -> Result<String> {
    let git = |args: &[&str]| Command::new("git").current_dir(cargo::workspace()).args(args).read();
    let new_files = git(&["ls-files", "-z", "--others", "--exclude-standard"])?;
    let contents = new_files.split('\0').map(|name| fs::read(cargo::workspace().join(name)).unwrap_or_default());
    let state = [git(&["rev-parse", "HEAD^{tree}"])?, git(&["diff", "--binary", "HEAD"])?, new_files.clone()];
    Ok(cache::key(state.map(String::into_bytes).into_iter().chain(contents)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_part_that_passed_last_time_is_left_out() {
        let scratch = tempfile::tempdir().unwrap();
        let [fresh, resumed] = [false, true].map(|resume| Progress { directory: Some(scratch.path().into()), resume });
        let passes = |passed| Tally { passed, ..Tally::default() };
        let fails = || Tally { failed: vec!["a".into()], ..Tally::default() };

        fresh.once("guard", "quick", || passes(3));
        assert_eq!(resumed.once("guard", "quick", fails), passes(3));
        assert_eq!(resumed.once("guard", "slow", || passes(4)), passes(4));
        assert_eq!(fresh.once("guard", "quick", fails), fails());
        assert_eq!(resumed.once("guard", "quick", || passes(5)), passes(5));
    }
}
