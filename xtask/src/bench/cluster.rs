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
}

pub(super) fn run(args: Args) -> Result<()> {
    let programs = Programs::build(Profile::from_env()?, &[PROBE])?;
    let guest = crate::cluster::equip(Guest::new(&programs, args.kernel))?.with_program(PROBE)?;
    guest.show(&[PROBE])
}
