//! What the relay adds to a container's work on an NFS volume.

use anyhow::Result;

use crate::kernel::Kernel;

const PROBE: &str = "nfs-bench";
const PARTS: [&str; 3] = ["sequential", "walk", "small-files"];

#[derive(clap::Args)]
pub(super) struct Args {
    /// As for `vm`
    #[arg(long, default_value = "debian-6.12")]
    kernel: Kernel,

    /// What to measure
    #[arg(value_parser = PARTS, default_values = PARTS)]
    parts: Vec<String>,
}

pub(super) fn run(args: Args) -> Result<()> {
    let heading = "Millions of instructions, with waits, the kernel and the NFS server included:";
    super::oci::show(PROBE, &args.parts, args.kernel, None, heading)
}
