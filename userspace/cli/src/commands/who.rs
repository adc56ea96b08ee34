//! `isons who`.

use std::path::Path;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_args: Args, _root: Option<&Path>) -> anyhow::Result<ExitCode> {
    anyhow::bail!("`isons who` is not implemented")
}
