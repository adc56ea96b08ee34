//! Reads what the selftest programs print.

use std::collections::BTreeMap;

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
}

/// The last try of each program.
pub(super) fn parse(output: &str) -> BTreeMap<String, Report> {
    let programs = output.split("@run ").filter_map(|section| section.split_once('\n'));
    let reports = programs.map(|(program, output)| {
        let results = output.lines().filter_map(parse_result).collect();
        let status = output.rsplit_once("@status ").and_then(|(_, rest)| rest.lines().next()?.parse().ok());
        (program.to_owned(), Report { results, status, output: output.to_owned() })
    });
    reports.collect()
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
    fn a_child_that_outlives_its_program_does_not_hide_the_status() {
        assert_eq!(parse("@run a\nok 1 x\n@status 1\nChild: exiting\n")["a"].status, Some(1));
    }
}
