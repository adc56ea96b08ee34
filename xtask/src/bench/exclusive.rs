//! What exclusive mode costs while it is off.

use anyhow::Result;
use isons_probe::Mode;

use super::ratios::{print_heading, print_metric, print_setting};
use crate::compare::probe::Probe;
use crate::compare::table::{WRITE, make_label};
use crate::kernel::Kernel;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A bzImage to measure in place of the patched kernel, such as one with only the exclusive patches
    #[arg(long, default_value = "patched")]
    kernel: Kernel,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let alive = [10, 1_000];
    let probe = Probe::build()?;
    let base = probe.cost(Kernel::Base, Mode::Stock, &alive)?;
    let off = probe.cost(args.kernel.clone(), Mode::Stock, &alive)?;

    print_setting(&off);
    // The mode's code runs only when a map is written and when a namespace is freed.
    print_heading("instructions", "base", "mode off");
    print_metric(WRITE, "write", [&base, &off], None)?;
    for alive in alive {
        print_metric(&make_label(alive), &format!("make.{alive}"), [&base, &off], Some(1.01))?;
    }
    print_metric("fork and reap alone", "call.fork", [&base, &off], None)
}
