//! Instruction counts of a subject beside those of its yardstick.

use anyhow::{Context, Result};
use isons_probe::{Samples, Value};

use crate::compare::results::Boot;
use crate::compare::table::{signed, with_spread};

pub(super) fn samples<'a>(boot: &'a Boot, metric: &str) -> Result<&'a Samples> {
    let found = boot.records.iter().find_map(|record| match &record.value {
        Value::Samples(samples) if record.metric == metric => Some(samples),
        _ => None,
    });
    found.with_context(|| format!("the probe did not measure {metric}"))
}

pub(super) fn print_heading(unit: &str, yardstick: &str, subject: &str) {
    println!("\n{unit:<26}{yardstick:>18}{subject:>18}{:>10}{:>8}  target", "added", "ratio");
}

/// Prints one row. `target` is the highest ratio aimed for.
pub(super) fn print_row(label: &str, yardstick: &Samples, subject: &Samples, target: Option<f64>) {
    let ratio = subject.median / yardstick.median;
    let verdict = target.map(|most| format!("  {most:.2} {}", if ratio <= most { "met" } else { "missed" }));
    println!(
        "{label:<26}{:>18}{:>18}{:>10}{ratio:>8.3}{}",
        with_spread(yardstick),
        with_spread(subject),
        signed(subject.median - yardstick.median),
        verdict.unwrap_or_default()
    );
}

/// Prints the row for a metric that both guests measured.
pub(super) fn print_metric(label: &str, metric: &str, boots: [&Boot; 2], target: Option<f64>) -> Result<()> {
    print_row(label, samples(boots[0], metric)?, samples(boots[1], metric)?, target);
    Ok(())
}

pub(super) fn print_setting(boot: &Boot) {
    let Boot { kernel_release, qemu, commit, .. } = boot;
    println!("Linux {kernel_release}, QEMU {qemu} with -icount, commit {commit}; medians, ± the furthest sample");
}
