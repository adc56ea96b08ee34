//! Counts results.

use std::fmt;
use std::iter::Sum;
use std::ops::AddAssign;

use anyhow::Result;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub(crate) passed: usize,
    /// The names of what failed.
    pub(crate) failed: Vec<String>,
    pub(crate) skipped: usize,
}

impl Tally {
    /// Counts one result, and prints it.
    pub(crate) fn of(name: &str, result: Result<()>) -> Self {
        match result {
            Ok(()) => {
                println!("{name} ... ok");
                Self { passed: 1, ..Self::default() }
            }
            Err(error) => {
                println!("{name} ... FAILED\n{error:#}");
                Self { failed: vec![name.to_owned()], ..Self::default() }
            }
        }
    }

    /// Reads the output of Rust's test harness. A run that did not succeed never counts as all passed.
    pub(super) fn of_libtest(place: &str, output: &str, succeeded: bool) -> Self {
        let mut tally = Self::default();
        let mut failures = 0;
        for summary in output.lines().filter_map(|line| line.strip_prefix("test result: ")) {
            let words: Vec<_> = summary.split([' ', ';']).collect();
            let count = |label| words.windows(2).find(|pair| pair[1] == label).and_then(|pair| pair[0].parse().ok());
            tally.passed += count("passed").unwrap_or(0);
            tally.skipped += count("ignored").unwrap_or(0);
            failures += count("failed").unwrap_or(0);
        }
        // Each harness closes with the names of its failures, indented.
        let lists = output.split("\ntest result: FAILED").filter_map(|part| part.rsplit_once("\nfailures:\n"));
        let names = lists.flat_map(|(_, list)| list.lines().map_while(|line| line.strip_prefix("    ")));
        tally.failed.extend(names.map(|name| format!("{place}: {name}")));
        tally.failed.resize(failures.max(usize::from(!succeeded)), place.to_owned());
        tally
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.passed += other.passed;
        self.failed.extend(other.failed);
        self.skipped += other.skipped;
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        let mut total = Self::default();
        tallies.for_each(|tally| total += tally);
        total
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for name in &self.failed {
            writeln!(f, "FAILED {name}")?;
        }
        if self.skipped > 0 {
            writeln!(f, "{} tests were skipped, each with its reason above", self.skipped)?;
        }
        write!(f, "{} passed, {} failed", self.passed, self.failed.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_harness_in_the_output_is_counted() {
        let output = "test result: ok. 3 passed; 0 failed; 1 ignored; 0 measured\n\n\
                      failures:\n\n---- a stdout ----\n    noise\n\nfailures:\n    a\n    b::c\n\n\
                      test result: FAILED. 4 passed; 2 failed; 0 ignored; 0 measured\n";
        let expected = Tally { passed: 7, failed: vec!["host: a".into(), "host: b::c".into()], skipped: 1 };
        assert_eq!(Tally::of_libtest("host", output, false), expected);
    }

    #[test]
    fn a_harness_that_crashes_before_its_summary_is_a_failure() {
        assert_eq!(Tally::of_libtest("guard", "running 2 tests\ntest a ... ok\n", false).failed, ["guard"]);
    }
}
