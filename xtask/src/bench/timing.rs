//! Wall time, for the benchmarks that run commands on this machine.

use std::process::Command;
use std::time::Instant;

use anyhow::Result;

use crate::process::Run;

/// The seconds that `command` took, and its stdout.
pub(super) fn time(command: &mut Command) -> Result<(f64, String)> {
    let start = Instant::now();
    command.read().map(|output| (start.elapsed().as_secs_f64(), output))
}

pub(super) fn median(mut seconds: Vec<f64>) -> f64 {
    seconds.sort_by(f64::total_cmp);
    seconds[seconds.len() / 2]
}
