//! `cargo xtask test`.

mod checks;
mod guests;
mod host;
mod install;
mod lint;
mod released;
mod suite;
mod tally;
mod vm;

use std::process::ExitCode;

use anyhow::{Result, ensure};

use self::suite::Suite;
pub(crate) use self::tally::Tally;
use crate::kernel::Kernel;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cargo xtask test\n  cargo xtask test lint\n  \
                        cargo xtask test guard::overlap --kernel debian-6.1")]
pub(crate) struct Args {
    /// Add the slow suites, and run the guest tests again under KASAN and lockdep
    #[arg(long)]
    full: bool,

    /// Boot only the guests that have this kernel. Any of Debian's can stand in for those that a suite names
    #[arg(long)]
    kernel: Option<Kernel>,

    /// `lint`, `host`, `guests`, one check such as `clippy`, SUITE[::PREFIX], or a part of a test's name
    filter: Option<String>,
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    let filter = args.filter.as_deref();
    let suites = Suite::all()?;
    let (head, prefix) = filter.map(|filter| filter.split_once("::").unwrap_or((filter, ""))).unwrap_or_default();
    let in_guests = |suites: &[Suite], wanted: &dyn Fn(&str) -> bool| guests::run(suites, wanted, args);
    let mut tally = Tally::default();
    match filter {
        None => {
            tally += checks::run(checks::LINTS, args.full);
            tally += host::run("")?;
            tally += checks::run(checks::OTHERS, args.full);
            tally += in_guests(&suites, &|_| true)?;
        }
        Some("lint") => tally += checks::run(checks::LINTS, args.full),
        Some("host") => tally += host::run("")?,
        Some("guests") => tally += in_guests(&suites, &|_| true)?,
        Some(name) if let Some(check) = checks::named(name) => tally += checks::run(&[check], true),
        Some(_) if let Some(suite) = suites.iter().find(|suite| suite.name == head) => {
            tally += in_guests(std::slice::from_ref(suite), &|test| test.starts_with(prefix))?;
        }
        Some(part) => {
            tally += host::run(part)?;
            tally += in_guests(&suites, &|test| test.contains(part))?;
        }
    }
    println!("\n{tally}");
    ensure!(tally.passed + tally.failed.len() > 0, "no test ran; check the filter, or add --full for slow tests");
    Ok(if tally.failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
