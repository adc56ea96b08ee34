//! `cargo xtask test`.

mod boot;
mod checkout;
mod checks;
mod guests;
mod host;
mod install;
mod kernel_deb;
mod lint;
mod own_tree;
mod progress;
mod released;
mod schedule;
mod suite;
mod tally;
mod transcript;
mod vm;

use std::process::ExitCode;

use anyhow::{Result, ensure};

use self::progress::Progress;
use self::suite::Suite;
pub(crate) use self::tally::Tally;
use crate::arch::Arch;
use crate::kernel::Kernel;
use crate::setup::{self, Need};
use crate::vm::Engines;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cargo xtask test\n  cargo xtask test lint\n  \
                        cargo xtask test guard::overlap --kernel debian-6.1")]
pub(crate) struct Args {
    /// Add the slow suites, and run the guest tests again under KASAN and lockdep
    #[arg(long)]
    full: bool,

    /// Leave out the checks and guests that have already passed with the inputs that they have now
    #[arg(long)]
    resume: bool,

    /// Boot only the guests that have this kernel. One of Debian's stands in for any other, and a bzImage for patched
    #[arg(long)]
    kernel: Option<Kernel>,

    /// Boot only the guests that have this machine
    #[arg(long, value_enum)]
    arch: Option<Arch>,

    /// Boot only the guests that have these container engines
    #[arg(long, value_enum)]
    engines: Option<Engines>,

    /// `lint`, `host`, `guests`, one check such as `clippy`, SUITE[::PREFIX], or a part of a test's name
    filter: Option<String>,
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    let filter = args.filter.as_deref();
    let suites = Suite::all()?;
    let (head, prefix) = filter.map(|filter| filter.split_once("::").unwrap_or((filter, ""))).unwrap_or_default();
    if filter.is_none() {
        // All at once and first, so that sudo asks while someone is still watching.
        setup::need(Need::ALL)?;
    }
    let progress = Progress::open(args.resume)?;
    let mut tally = Tally::default();
    let mut parts = Vec::new();
    match filter {
        None => {
            tally += checks::lint(&progress);
            tally += host::run("", args.full, &progress, &mut parts);
            tally += checks::plan(args.full, &progress, &mut parts);
            tally += guests::plan(&suites, &|_| true, args, &progress, &mut parts)?;
        }
        Some("lint") => tally += checks::lint(&progress),
        Some("host") => tally += host::run("", args.full, &progress, &mut parts),
        Some("guests") => tally += guests::plan(&suites, &|_| true, args, &progress, &mut parts)?,
        Some(name) if let Some(check) = checks::named(name) => tally += check.run(&progress),
        Some(_) if let Some(suite) = suites.iter().find(|suite| suite.name == head) => {
            let wanted = |test: &str| test.starts_with(prefix);
            tally += guests::plan(std::slice::from_ref(suite), &wanted, args, &progress, &mut parts)?;
        }
        Some(part) => {
            tally += host::run(part, args.full, &progress, &mut parts);
            tally += guests::plan(&suites, &|test| test.contains(part), args, &progress, &mut parts)?;
        }
    }
    tally += schedule::run(parts);
    println!("\n{tally}");
    ensure!(tally.passed + tally.failed.len() > 0, "no test ran; check the filter, or add --full for slow tests");
    Ok(if tally.failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
