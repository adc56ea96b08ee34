//! What the runtime adds to the start of a pod, and the memory of the chart's pod.

use anyhow::Result;

use crate::cargo::{Profile, Programs};
use crate::kernel::Kernel;
use crate::vm::Guest;

const PROBE: &str = "cluster-bench";

#[derive(clap::Args)]
pub(super) struct Args {
    /// As for `vm`
    #[arg(long, default_value = "debian-6.12")]
    kernel: Kernel,

    /// How many pods to time under each runtime
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
}

pub(super) fn run(args: Args) -> Result<()> {
    let programs = Programs::build(Profile::from_env()?, &[PROBE])?;
    let guest = crate::cluster::equip(Guest::new(&programs, args.kernel))?.with_program(PROBE)?;
    guest.show(&[PROBE, &args.rounds.to_string()])
}
