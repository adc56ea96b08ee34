//! What `isons-oci` adds to a container's life, and to an engine's copies.

use anyhow::Result;

use crate::cargo::{Profile, Programs};
use crate::kernel::Kernel;
use crate::vm::{Guest, Rootfs};

const PROBE: &str = "oci-bench";
const PARTS: [&str; 8] =
    ["starts", "large-image", "first-start", "memory", "file-io", "copy", "processes", "containers"];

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
    let heading = "Millions of instructions, waits and kernel included, and the ratio to the first row:";
    show(PROBE, &args.parts, args.kernel, Some(4096), heading)
}

/// Runs `parts` of the program `probe` in a Debian guest that counts instructions.
pub(super) fn show(
    probe: &str,
    parts: &[String],
    kernel: Kernel,
    memory_mib: Option<u32>,
    heading: &str,
) -> Result<()> {
    let programs = Programs::build(Profile::from_env()?, &[probe])?;
    let guest = Guest { rootfs: Rootfs::Debian, icount: true, memory_mib, ..Guest::new(&programs, kernel) };
    println!("{heading}");
    let command: Vec<_> = [probe].into_iter().chain(parts.iter().map(String::as_str)).collect();
    guest.with_program(probe)?.show(&command)
}
