//! What the relay adds to a container's work on an NFS volume.

use anyhow::Result;

use crate::cargo::{Profile, Programs};
use crate::kernel::Kernel;
use crate::vm::{Guest, Rootfs};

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
    let programs = Programs::build(Profile::from_env()?, &[PROBE])?;
    let guest = Guest { rootfs: Rootfs::Debian, icount: true, ..Guest::new(&programs, args.kernel) };
    println!("Millions of instructions, with waits, the kernel and the NFS server included:");
    let command: Vec<_> = [PROBE].into_iter().chain(args.parts.iter().map(String::as_str)).collect();
    guest.with_program(PROBE)?.show(&command)
}
