//! What `isons-oci` adds to the start of a container.

use anyhow::Result;

use crate::cargo::{Profile, Programs};
use crate::kernel::Kernel;
use crate::vm::{Guest, Rootfs};

const PROBE: &str = "oci-bench";

#[derive(clap::Args)]
pub(super) struct Args {
    /// As for `vm`
    #[arg(long, default_value = "patched")]
    kernel: Kernel,

    /// The number of files in the large image; the small one has 100
    #[arg(long, default_value_t = 100_000)]
    files: u32,

    /// The same for podman, which takes an emulator long to import an image
    #[arg(long, default_value_t = 10_000)]
    podman_files: u32,
}

pub(super) fn run(args: Args) -> Result<()> {
    let programs = Programs::build(Profile::from_env()?, &[PROBE])?;
    let guest = Guest { rootfs: Rootfs::Debian, icount: true, ..Guest::new(&programs, args.kernel) };
    println!("Millions of instructions, waits and kernel included, and the ratio to crun:");
    let command = [PROBE, &args.files.to_string(), &args.podman_files.to_string()];
    guest.with_program(PROBE)?.show(&command)
}
