//! Judges the kernel's own selftests against a control run, and names each program that gets any allowance.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::report::{KSFT_SKIP, Report, Verdict};
use crate::test::Tally;

/// Programs with a race, which fail now and then on any kernel. They alone get further tries.
const FLAKY: [&str; 2] = [
    // It counts the namespaces before and after each test, while those of the test before are still dying.
    "namespaces/stress_test",
    // It asks for a child's exit status as soon as the pidfd is readable, which can be before the child is reaped.
    "pidfd/pidfd_autoreap_test",
];
/// Skips a test whenever its child ends before its parent has opened the child's namespace, which is by chance.
const SKIPS_BY_CHANCE: &str = "namespaces/ns_active_ref_test";

/// Programs that fail in a classic container, each with the cause.
pub(super) const FAIL_IN_A_CONTAINER: &[(&str, &str)] = &[
    ("filesystems/nsfs/iterate_mntns", "it walks the host's list of mount namespaces"),
    ("mount_setattr/mount_setattr_test", "it mounts a loop device"),
    ("namespaces/cred_change_test", LISTS_OTHERS),
    ("namespaces/init_ino_test", "it expects the initial namespaces"),
    ("namespaces/listns_test", LISTS_OTHERS),
    ("namespaces/ns_active_ref_test", "it opens other namespaces by handle"),
    ("namespaces/siocgskns_test", "it asks for the host's network namespace, and lists others"),
    ("namespaces/stress_test", LISTS_OTHERS),
    ("pidfd/pidfd_bind_mount", "it reopens a pidfd by a path"),
    ("pidfd/pidfd_fdinfo_test", "it mounts /proc anew"),
    ("pidfd/pidfd_test", "its test of a recycled pid mounts /proc anew"),
    ("pidfd/pidfd_xattr_test", "it sets trusted attributes"),
];
const LISTS_OTHERS: &str = "it expects listns to show the namespaces of its children";

pub(super) fn tries(program: &str) -> u8 {
    if FLAKY.contains(&program) { 3 } else { 1 }
}

/// Each run comes with its name, the control first. `known` has the programs that may fail in that one.
pub(super) fn compare(runs: [(&str, BTreeMap<String, Report>); 2], known: &[(&str, &str)]) -> Tally {
    let [(control, before), (subject, after)] = runs;
    let mut tally = Tally::default();
    for ((program, old), new) in before.iter().zip(after.values()) {
        let cause = known.iter().find(|(name, _)| name == program).map(|(_, cause)| *cause);
        let passed = old.count(Verdict::Passed);
        let remark = cause.map(|cause| format!("; {cause}")).unwrap_or_default();
        let name = format!("{program} ({passed} of {} ok in {control}{remark})", old.results.len());
        match judge(program, old, new, cause.is_some()) {
            Ok(()) if passed == 0 && old.status != Some(0) => {
                println!("{name} ... ignored, it tests nothing here");
                tally.skipped += 1;
            }
            result => {
                let explain =
                    |fault| anyhow::anyhow!("{fault}\n{control}:\n{}\n{subject}:\n{}", old.output, new.output);
                tally += Tally::of(&name, result.map_err(explain));
            }
        }
    }
    tally
}

fn judge(program: &str, old: &Report, new: &Report, may_fail: bool) -> Result<()> {
    let has_failed = old.count(Verdict::Failed) > 0 || !matches!(old.status, Some(0 | KSFT_SKIP));
    ensure!(may_fail || !has_failed, "it fails in the control run, and is not known to");
    let failures = |report: &Report| {
        (Vec::from_iter(report.results.iter().map(|(verdict, _)| *verdict == Verdict::Failed)), report.status)
    };
    let alike =
        if program == SKIPS_BY_CHANCE { failures(old) == failures(new) } else { old.outcome() == new.outcome() };
    ensure!(alike, "the two runs differ");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::report::parse;
    use super::*;

    const RUNS: &str = "@run pass\nok 1 x\n@status 0\n@run skip\nok 1 x # SKIP why\n@status 0\n\
                        @run fail\nnot ok 1 x\n@status 1\n@run crash\nok 1 x\n@status 139\n";

    #[test]
    fn a_new_skip_is_a_difference_in_all_programs_but_one_and_a_new_failure_in_all() {
        let reports = parse(RUNS);
        let alike =
            |program| ["pass", "skip", "fail"].map(|new| judge(program, &reports["pass"], &reports[new], true).is_ok());
        assert_eq!(alike("any"), [true, false, false]);
        assert_eq!(alike(SKIPS_BY_CHANCE), [true, true, false]);
    }

    #[test]
    fn a_failure_in_both_runs_is_agreement_only_for_a_program_that_is_named() {
        let reports = parse(RUNS);
        for report in [&reports["fail"], &reports["crash"]] {
            assert_eq!([false, true].map(|named| judge("any", report, report, named).is_ok()), [false, true]);
        }
    }
}
