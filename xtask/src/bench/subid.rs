//! `isons subid list` and `check` on large files, over shadow's `getsubids`.

use anyhow::Result;

use crate::cargo::{Profile, Programs};
use crate::kernel::Kernel;
use crate::vm::Guest;

const PROBE: &str = "subid-bench";

pub(super) fn run() -> Result<()> {
    let programs = Programs::build(Profile::from_env()?, &[PROBE])?;
    let guest =
        Guest { icount: true, tree: true, memory_mib: Some(2048), ..Guest::new(&programs, Kernel::debian(6, 1)) };
    let table = guest.with_program(PROBE)?.read(&[PROBE])?;
    println!("Millions of instructions, kernel included:\n{table}");
    Ok(())
}
