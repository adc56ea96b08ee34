//! Reads what the selftest programs print.

use std::collections::BTreeMap;

/// The status of a program of which a test fails.
const KSFT_FAIL: u8 = 1;
/// The status of a program that skips itself.
pub(super) const KSFT_SKIP: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Passed,
    Failed,
    Skipped,
}

/// What one program printed.
#[derive(Debug, Default)]
pub(super) struct Report {
    /// Each TAP result with its name, in order.
    pub(super) results: Vec<(Verdict, String)>,
    pub(super) status: Option<u8>,
    pub(super) output: String,
}

impl Report {
    /// Names are left out, since some hold a pid.
    pub(super) fn outcome(&self) -> (Vec<Verdict>, Option<u8>) {
        (self.results.iter().map(|(verdict, _)| *verdict).collect(), self.status)
    }

    pub(super) fn count(&self, wanted: Verdict) -> usize {
        self.results.iter().filter(|(verdict, _)| *verdict == wanted).count()
    }

    /// Takes in a further try, in which each test may pass that failed so far. A try that ended early stands alone.
    fn add_try(&mut self, mut later: Self) {
        if later.status == Some(KSFT_FAIL) && later.results.len() == self.results.len() {
            let failed = later.count(Verdict::Failed);
            for (result, earlier) in later.results.iter_mut().zip(&self.results) {
                if result.0 == Verdict::Failed {
                    result.0 = earlier.0;
                }
            }
            if failed > 0 && later.count(Verdict::Failed) == 0 {
                later.status = Some(0);
            }
        }
        later.output.insert_str(0, &self.output);
        *self = later;
    }
}

pub(super) fn parse(output: &str) -> BTreeMap<String, Report> {
    let mut reports = BTreeMap::<_, Report>::new();
    for (program, output) in output.split("@run ").filter_map(|section| section.split_once('\n')) {
        let results = output.lines().filter_map(parse_result).collect();
        let status = output.rsplit_once("@status ").and_then(|(_, rest)| rest.lines().next()?.parse().ok());
        reports.entry(program.to_owned()).or_default().add_try(Report { results, status, output: output.to_owned() });
    }
    reports
}

fn parse_result(line: &str) -> Option<(Verdict, String)> {
    let (verdict, rest) = match line.strip_prefix("not ok ") {
        Some(rest) => (Verdict::Failed, rest),
        None if line.contains("# SKIP") => (Verdict::Skipped, line.strip_prefix("ok ")?),
        None => (Verdict::Passed, line.strip_prefix("ok ")?),
    };
    Some((verdict, rest.split_once(' ').map_or(rest, |(_number, name)| name).to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_skips_and_a_missing_status_are_not_taken_for_passes() {
        let reports = parse("@run a\nok 1 x\n# ok 9\nnot ok 2 y\nok 3 z # SKIP why\n@status 1\n@run b\nok 1 x\n");
        assert_eq!(reports["a"].outcome(), (vec![Verdict::Passed, Verdict::Failed, Verdict::Skipped], Some(1)));
        assert_eq!(reports["b"].outcome(), (vec![Verdict::Passed], None));
    }

    #[test]
    fn of_several_tries_a_test_must_pass_in_one() {
        let first = "@run a\nnot ok 1 x\nok 2 y\n@status 1\n";
        let outcome = |second: &str| parse(&format!("{first}@run a\n{second}"))["a"].outcome();
        assert_eq!(outcome("ok 1 x\nnot ok 2 y\n@status 1\n"), (vec![Verdict::Passed; 2], Some(0)));
        assert_eq!(outcome("not ok 1 x\nok 2 y\n@status 1\n"), (vec![Verdict::Failed, Verdict::Passed], Some(1)));
        assert_eq!(outcome("ok 1 x\n@status 139\n"), (vec![Verdict::Passed], Some(139)));
    }

    #[test]
    fn a_child_that_outlives_its_program_does_not_hide_the_status() {
        assert_eq!(parse("@run a\nok 1 x\n@status 1\nChild: exiting\n")["a"].status, Some(1));
    }
}
