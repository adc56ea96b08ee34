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
mod tier;
mod transcript;
mod vm;

use std::process::ExitCode;
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};

use self::progress::Progress;
use self::suite::Suite;
pub(crate) use self::tally::Tally;
use self::tier::Tier;
use crate::arch::Arch;
use crate::heartbeat;
use crate::kernel::Kernel;
use crate::kernel::build::Own;
use crate::setup::{self, Need};
use crate::vm::{Engines, rootfs};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  cargo xtask test\n  cargo xtask test --full --resume\n  cargo xtask test lint\n  \
                        cargo xtask test guard::overlap --kernel debian-6.1"
)]
pub(crate) struct Args {
    /// Add the patched kernel, the slow tests, the cluster, and further kernels of Debian's
    #[arg(long)]
    full: bool,

    /// Add all that --full does, and what takes hours: KASAN, the long-term base, arm64, current engines, the kernel's package
    #[arg(long)]
    release: bool,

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

impl Args {
    fn tier(&self) -> Tier {
        match self {
            Self { release: true, .. } => Tier::Release,
            Self { full: true, .. } => Tier::Full,
            _ => Tier::Default,
        }
    }
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    let start = Instant::now();
    let tally = match args.filter.as_deref() {
        Some(filter) => run_some(filter, args)?,
        None => run_all(args)?,
    };
    println!("\nThe run took {}.\n{tally}", heartbeat::clock(start.elapsed()));
    ensure!(tally.passed + tally.failed.len() > 0, "no test ran; check the filter and the options");
    Ok(if tally.failed.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn run_all(args: &Args) -> Result<Tally> {
    let suites = Suite::all()?;
    // All at once and first, so that sudo asks while someone is still watching.
    setup::need(Need::ALL)?;
    let progress = Progress::open(args.resume)?;
    let tier = args.tier();
    // Never joined, so that an error below ends the run at once, and the build with it.
    thread::spawn(move || build_ahead(tier));
    let mut parts = Vec::new();
    let mut tally = checks::lint(&progress);
    tally += host::run("", tier, &progress, &mut parts);
    tally += checks::plan(tier, &progress, &mut parts);
    tally += guests::plan(&suites, &|_| true, args, &progress, &mut parts)?;
    tally += schedule::run(parts);
    Ok(tally)
}

/// Builds what many guests wait for, on a core that would be idle. After a failure, each of them tries and reports it.
fn build_ahead(tier: Tier) {
    let _ = rootfs::debian_disk(Arch::X86_64, Engines::Stable);
    if tier >= Tier::Full {
        let _ = Kernel::Patched.image(Arch::X86_64, &Own::default());
    }
}

fn run_some(filter: &str, args: &Args) -> Result<Tally> {
    let suites = Suite::all()?;
    let (head, prefix) = filter.split_once("::").unwrap_or((filter, ""));
    let progress = Progress::open(args.resume)?;
    let mut parts = Vec::new();
    let mut tally = match filter {
        "lint" => checks::lint(&progress),
        "host" => host::run("", args.tier(), &progress, &mut parts),
        "guests" => guests::plan(&suites, &|_| true, args, &progress, &mut parts)?,
        name if let Some(check) = checks::named(name) => check.run_timed(&progress),
        _ if let Some(suite) = suites.iter().find(|suite| suite.name == head) => {
            guests::plan(std::slice::from_ref(suite), &|test| test.starts_with(prefix), args, &progress, &mut parts)?
        }
        part => {
            let mut tally = host::run(part, args.tier(), &progress, &mut parts);
            tally += guests::plan(&suites, &|test| test.contains(part), args, &progress, &mut parts)?;
            tally
        }
    };
    tally += schedule::run(parts);
    Ok(tally)
}
