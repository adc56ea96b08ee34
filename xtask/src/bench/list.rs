//! How `isons list` and `isons who` grow with the number of namespaces.

use std::time::Duration;

use anyhow::Result;

use crate::cargo::{Profile, Programs};
use crate::kernel::Kernel;
use crate::vm::Guest;

const PROBE: &str = "list-bench";
/// What keeps the namespaces alive, and how many there are in each step.
const CASES: [[&str; 3]; 3] = [["descriptor", "2000", "20000"], ["process", "200", "2000"], ["mount", "200", "2000"]];

#[derive(clap::Args)]
pub(super) struct Args {
    /// As for `vm`
    #[arg(long, default_value = "debian-6.12")]
    kernel: Kernel,
}

pub(super) fn run(args: Args) -> Result<()> {
    let programs = Programs::build(Profile::from_env()?, &[PROBE])?;
    let timeout = Duration::from_secs(4 * 3600);
    let guest = Guest { icount: true, timeout, memory_mib: Some(2048), ..Guest::new(&programs, args.kernel) };
    let guest = guest.with_program(PROBE)?;
    println!("Millions of instructions, kernel included, and their growth from the row above:");
    println!("{:<12}{:>10}{:>12}{:>20}", "held by", "namespaces", "list", "who");
    for [holder, few, many] in CASES {
        guest.show(&[PROBE, holder, few, many])?;
    }
    Ok(())
}
