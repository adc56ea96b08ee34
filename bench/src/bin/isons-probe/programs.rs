//! Where the guard's instructions go, from the kernel's statistics for each eBPF program.

use std::collections::BTreeMap;
use std::fs;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use isons_probe::Value;
use nix::errno::Errno;

use crate::runtime::sysctl;
use crate::{Report, sys};

/// Reports each program's runs and instructions for one call of `work`. The instructions include
/// one reading of the clock for each run, and leave out the trampoline.
pub(crate) fn profile(report: Report, name: &str, repeats: u32, mut work: impl FnMut() -> Result<()>) -> Result<()> {
    let before = totals()?;
    sysctl("kernel/bpf_stats_enabled", 1)?;
    for _ in 0..repeats {
        work()?;
    }
    sysctl("kernel/bpf_stats_enabled", 0)?;

    for (program, after) in totals()? {
        let before = before.get(&program).copied().unwrap_or_default();
        let [runs, instructions] = [0, 1].map(|n| (after[n] - before[n]) / f64::from(repeats));
        // The probe's own few calls around the loop run some programs too.
        if runs >= 0.1 {
            let metric = format!("program.{name}.{program}");
            let note = format!("{runs:.1} runs");
            report.add_noted(metric, Value::Count(instructions as u64), Some(&note));
        }
    }
    Ok(())
}

/// Runs and nanoseconds so far, by program name.
fn totals() -> Result<BTreeMap<String, [f64; 2]>> {
    let mut totals = BTreeMap::<_, [f64; 2]>::new();
    let mut after = 0;
    loop {
        let (id, name, program) = match sys::next_program(after) {
            Err(Errno::ENOENT) => return Ok(totals),
            result => result.context("listing eBPF programs")?,
        };
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", program.as_raw_fd()))?;
        let sums = totals.entry(name).or_default();
        for (sum, key) in sums.iter_mut().zip(["run_cnt:", "run_time_ns:"]) {
            let text = info.lines().find_map(|line| line.strip_prefix(key));
            *sum += text.context(key)?.trim().parse::<f64>()?;
        }
        after = id;
    }
}
