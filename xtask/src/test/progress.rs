//! Remembers which parts of a run have passed, and with what inputs, so that `--resume` can go on from there.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use super::Tally;
use crate::cache;

const REMEMBERED: Duration = Duration::from_secs(30 * 24 * 3600);

pub(super) struct Progress {
    /// A file for each part that passed, named for its inputs and holding its counts.
    directory: PathBuf,
    resume: bool,
}

impl Progress {
    pub(super) fn open(resume: bool) -> Result<Self> {
        let directory = cache::root()?.join("passed");
        fs::create_dir_all(&directory)?;
        for record in fs::read_dir(&directory)?.flatten() {
            let age = record.metadata().and_then(|record| record.modified()).ok().and_then(|time| time.elapsed().ok());
            if age.is_some_and(|age| age > REMEMBERED) {
                // Another run may be quicker.
                let _ = fs::remove_file(record.path());
            }
        }
        Ok(Self { directory, resume })
    }

    /// Runs a part, unless the run is resumed and the part passed when it last had these `inputs`.
    ///
    /// It counts as passed only if its inputs are still the same afterwards, since it may have read them at any time.
    /// An error counts as one failure.
    pub(super) fn once(
        &self,
        label: &str,
        inputs: impl Fn() -> Result<String>,
        run: impl FnOnce() -> Result<Tally>,
    ) -> Tally {
        let record = || inputs().map(|inputs| self.directory.join(cache::key([label, &inputs])));
        let before = record();
        if self.resume
            && let Ok(file) = &before
            && let Ok(Ok((passed, skipped))) = fs::read(file).map(|text| serde_json::from_slice(&text))
        {
            println!("{label} ... passed before");
            return Tally { passed, skipped, failed: Vec::new() };
        }
        let tally = run().unwrap_or_else(|error| Tally::of(label, Err(error)));
        let remembered = before.and_then(|file| {
            let stands = tally.failed.is_empty() && tally.passed > 0 && record()? == file;
            Ok(fs::write(file, if stands { format!("[{},{}]", tally.passed, tally.skipped) } else { "".into() })?)
        });
        if let Err(error) = remembered {
            eprintln!("warning: --resume will not know of {label}: {error:#}");
        }
        tally
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    fn passes(passed: usize) -> Result<Tally> {
        Ok(Tally { passed, ..Tally::default() })
    }

    fn fails() -> Result<Tally> {
        anyhow::bail!("it did not build")
    }

    #[test]
    fn only_a_part_that_passed_last_time_with_the_same_inputs_is_left_out() {
        let scratch = tempfile::tempdir().unwrap();
        let [fresh, resumed] = [false, true].map(|resume| Progress { directory: scratch.path().into(), resume });
        let [old, new] = ["old", "new"].map(|inputs| move || Ok(inputs.to_owned()));

        fresh.once("guard", old, || passes(3));
        assert_eq!(resumed.once("guard", old, fails).passed, 3);
        assert_eq!(resumed.once("guard", new, || passes(4)).passed, 4);
        assert_eq!(resumed.once("broker", old, || passes(6)).passed, 6);
        assert_eq!(fresh.once("guard", old, fails).failed, ["guard"]);
        assert_eq!(resumed.once("guard", old, || passes(5)).passed, 5);
    }

    #[test]
    fn a_part_that_was_skipped_or_whose_inputs_changed_under_it_runs_again() {
        let scratch = tempfile::tempdir().unwrap();
        let resumed = Progress { directory: scratch.path().into(), resume: true };
        let state = Cell::new("old");
        let inputs = || Ok(state.get().to_owned());

        resumed.once("helm-lint", inputs, || Ok(Tally { skipped: 1, ..Tally::default() }));
        assert_eq!(resumed.once("helm-lint", inputs, fails).failed, ["helm-lint"]);

        resumed.once("clippy", inputs, || {
            state.set("new");
            passes(1)
        });
        for inputs_now in ["new", "old"] {
            state.set(inputs_now);
            assert_eq!(resumed.once("clippy", inputs, fails).failed, ["clippy"]);
        }
    }
}
