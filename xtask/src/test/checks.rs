//! The checks that are not Rust tests: formatters, linters, and what the kernel brings along.

use anyhow::Result;

use super::progress::Progress;
use super::{Tally, lint};
use crate::kernel::source::Source;
use crate::kernel::{Kernel, Linux, checkpatch, ocfs2, series};
use crate::{bindings, deb, selftests, setup};

#[derive(Clone, Copy)]
pub(super) struct Check {
    name: &'static str,
    /// Whether it runs only under `--full`, or when it is named.
    slow: bool,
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
    const fn lint(name: &'static str, run: fn() -> Result<()>) -> Self {
        Self { name, slow: false, run: Runner::One(run) }
    }
}

pub(super) const LINTS: &[Check] = &[
    Check::lint("rustfmt", lint::rustfmt),
    Check::lint("clippy", lint::clippy),
    Check::lint("clippy-ebpf", lint::clippy_ebpf),
    Check::lint("check", lint::check),
    Check::lint("bindings", bindings::check),
    Check::lint("checkpatch", || checkpatch::run(&Source::open(Linux::Main)?, &series::patches(Linux::Main)?)),
    Check::lint("shellcheck", lint::shellcheck),
    Check::lint("yamllint", lint::yamllint),
    Check::lint("ansible-lint", lint::ansible_lint),
    Check { name: "helm-lint", slow: false, run: Runner::Many(helm_lint) },
    Check::lint("lintian", deb::lintian),
];

pub(super) const OTHERS: &[Check] = &[
    Check { name: "install", slow: true, run: Runner::One(super::install::check) },
    Check { name: "ocfs2", slow: true, run: Runner::One(ocfs2::acls_pass_between_kernels) },
    Check { name: "own-tree", slow: true, run: Runner::One(super::own_tree::check) },
    Check { name: "kernel-deb", slow: true, run: Runner::One(super::kernel_deb::check) },
    Check { name: "vm", slow: false, run: Runner::Many(super::vm::run) },
    Check { name: "selftests", slow: false, run: Runner::Many(|| selftests::series_passes(Kernel::Patched)) },
    Check { name: "selftests-debug", slow: true, run: Runner::Many(|| selftests::series_passes(Kernel::Debug)) },
    Check {
        name: "selftests-6.12",
        slow: true,
        run: Runner::Many(|| selftests::series_passes(Kernel::PatchedLongTerm)),
    },
    Check { name: "selftests-unchanged", slow: true, run: Runner::Many(selftests::others_are_unchanged) },
    Check { name: "selftests-inside", slow: true, run: Runner::Many(selftests::others_fare_alike_inside) },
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

pub(super) fn run(checks: &[Check], full: bool, progress: &Progress) -> Tally {
    let mut tally = Tally::default();
    for check in checks {
        tally += match check.run {
            _ if check.slow && !full => {
                println!("{} ... ignored, slow", check.name);
                Tally { skipped: 1, ..Tally::default() }
            }
            Runner::One(run) => progress.once(check.name, "", || Tally::of(check.name, run())),
            Runner::Many(run) => {
                progress.once(check.name, "", || run().unwrap_or_else(|error| Tally::of(check.name, Err(error))))
            }
        };
    }
    tally
}
