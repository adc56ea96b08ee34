//! The checks that are not Rust tests: formatters, linters, and what the kernel brings along.

use anyhow::Result;

use super::Tally;
use crate::kernel::source::Source;
use crate::kernel::{Kernel, checkpatch, series};
use crate::process::Run;
use crate::{cargo, selftests};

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

pub(super) const LINTS: &[Check] = &[
    Check { name: "rustfmt", slow: false, run: Runner::One(rustfmt) },
    Check { name: "clippy", slow: false, run: Runner::One(clippy) },
    Check { name: "bindings", slow: false, run: Runner::One(crate::bindings::check) },
    Check { name: "check", slow: false, run: Runner::One(check) },
    Check {
        name: "checkpatch",
        slow: false,
        run: Runner::One(|| checkpatch::run(&Source::open()?, &series::patches()?)),
    },
];

pub(super) const OTHERS: &[Check] = &[
    Check { name: "vm", slow: false, run: Runner::Many(super::vm::run) },
    Check { name: "selftests", slow: false, run: Runner::Many(|| selftests::series_passes(Kernel::Patched)) },
    Check { name: "selftests-debug", slow: true, run: Runner::Many(|| selftests::series_passes(Kernel::Debug)) },
    Check { name: "selftests-unchanged", slow: true, run: Runner::Many(selftests::others_are_unchanged) },
];

pub(super) fn named(name: &str) -> Option<Check> {
    LINTS.iter().chain(OTHERS).copied().find(|check| check.name == name)
}

pub(super) fn run(checks: &[Check], full: bool) -> Tally {
    let mut tally = Tally::default();
    for check in checks {
        tally += match check.run {
            _ if check.slow && !full => {
                println!("{} ... ignored, slow", check.name);
                Tally { skipped: 1, ..Tally::default() }
            }
            Runner::One(run) => Tally::of(check.name, run()),
            Runner::Many(run) => run().unwrap_or_else(|error| Tally::of(check.name, Err(error))),
        };
    }
    tally
}

fn rustfmt() -> Result<()> {
    cargo::command().args(["fmt", "--all", "--check"]).read().map(drop)
}

fn clippy() -> Result<()> {
    on_every_target("clippy", &["--", "-D", "warnings"])
}

fn check() -> Result<()> {
    on_every_target("check", &[])
}

/// `--all-targets` would leave out the suites, since they have `test = false`.
fn on_every_target(subcommand: &str, flags: &[&str]) -> Result<()> {
    for targets in ["--all-targets", "--test=*"] {
        let label = format!("Running cargo {subcommand} {targets}");
        cargo::command().args([subcommand, "--workspace", "--locked", targets]).args(flags).step(&label)?;
    }
    Ok(())
}
