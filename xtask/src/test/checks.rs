//! The checks that are not Rust tests: formatters, linters, and what the kernel brings along.

use anyhow::Result;

use self::Runner::{Many, One};
use super::checkout::{self, Files};
use super::progress::Progress;
use super::schedule::{self, Part, Stage};
use super::tier::Tier::{self, Full, Release};
use super::{Tally, lint};
use crate::kernel::source::Source;
use crate::kernel::{Kernel, Linux, checkpatch, ocfs2, series};
use crate::{bindings, deb, selftests, setup};

#[derive(Clone, Copy)]
pub(super) struct Check {
    name: &'static str,
    /// It also runs when it is named.
    tier: Tier,
    stage: Stage,
    /// What it must be run again for.
    judges: Files,
    run: Runner,
}

#[derive(Clone, Copy)]
enum Runner {
    /// Counts as one test.
    One(fn() -> Result<()>),
    /// Counts and prints its own tests.
    Many(fn() -> Result<Tally>),
}

impl Check {
    const fn lint(name: &'static str, run: Runner) -> Self {
        Self { name, tier: Tier::Default, stage: Stage::Everyday, judges: checkout::EVERYTHING, run }
    }

    const fn new(name: &'static str, tier: Tier, stage: Stage, run: Runner) -> Self {
        Self { name, tier, stage, judges: checkout::PRODUCT_AND_LAB, run }
    }

    pub(super) fn run_timed(self, progress: &Progress) -> Tally {
        schedule::timed(self.name, || self.run(progress))
    }

    fn run(self, progress: &Progress) -> Tally {
        let run = || match self.run {
            One(run) => Ok(Tally::of(self.name, run())),
            Many(run) => run(),
        };
        progress.once(self.name, || checkout::digest(self.judges), run)
    }
}

const LINTS: &[Check] = &[
    Check::lint("rustfmt", One(lint::rustfmt)),
    Check::lint("clippy", One(lint::clippy)),
    Check::lint("clippy-ebpf", One(lint::clippy_ebpf)),
    Check::lint("check", One(lint::check)),
    Check::lint("bindings", One(bindings::check)),
    Check::lint("checkpatch", One(|| checkpatch::run(&Source::open(Linux::Main)?, &series::patches(Linux::Main)?))),
    Check::lint("shellcheck", One(lint::shellcheck)),
    Check::lint("yamllint", One(lint::yamllint)),
    Check::lint("ansible-lint", One(lint::ansible_lint)),
    Check::lint("helm-lint", Many(helm_lint)),
    Check::lint("lintian", One(deb::lintian)),
];

const OTHERS: &[Check] = &[
    Check::new("vm", Tier::Default, Stage::Everyday, Many(super::vm::on_debians_kernel)),
    Check::new("vm-patched", Full, Stage::PatchedKernel, Many(super::vm::on_the_patched_kernel)),
    Check::new("selftests", Full, Stage::PatchedKernel, Many(|| selftests::series_passes(Kernel::Patched))),
    Check::new("selftests-inside", Full, Stage::PatchedKernel, Many(selftests::others_fare_alike_inside)),
    Check::new("ocfs2", Full, Stage::PatchedKernel, One(ocfs2::check)),
    Check::new("install", Release, Stage::Everyday, One(super::install::check)),
    Check::new("own-tree", Release, Stage::PatchedKernel, One(super::own_tree::check)),
    Check::new("selftests-debug", Release, Stage::DebugKernel, Many(|| selftests::series_passes(Kernel::Debug))),
    Check::new(
        "selftests-6.12",
        Release,
        Stage::LongTermKernel,
        Many(|| selftests::series_passes(Kernel::PatchedLongTerm)),
    ),
    Check::new("selftests-unchanged", Release, Stage::OtherKernels, Many(selftests::others_are_unchanged)),
    Check::new("kernel-deb", Release, Stage::OtherKernels, One(super::kernel_deb::check)),
];

/// The lab cannot install micromamba, and the default tests must run without it.
fn helm_lint() -> Result<Tally> {
    if setup::find_program("micromamba").is_none() {
        println!("helm-lint ... ignored, because Helm comes from conda-forge and micromamba is not on PATH");
        return Ok(Tally { skipped: 1, ..Tally::default() });
    }
    Ok(Tally::of("helm-lint", lint::helm_lint()))
}

pub(super) fn named(name: &str) -> Option<Check> {
    LINTS.iter().chain(OTHERS).copied().find(|check| check.name == name)
}

/// One after another, since most of them wait for cargo's lock.
pub(super) fn lint(progress: &Progress) -> Tally {
    LINTS.iter().map(|check| check.run_timed(progress)).sum()
}

/// Adds the checks that are no linters to `parts`, and counts those that it leaves out.
pub(super) fn plan<'a>(wanted: Tier, progress: &'a Progress, parts: &mut Vec<Part<'a>>) -> Tally {
    let mut tally = Tally::default();
    for check in OTHERS {
        let Check { name, tier, stage, .. } = *check;
        if tier > wanted {
            tier.announce_skip(name);
            tally.skipped += 1;
        } else {
            parts.push(Part { label: name.into(), tier, stage, run: Box::new(|_| check.run(progress)) });
        }
    }
    tally
}
