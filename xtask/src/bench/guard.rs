//! What the guard costs: the same kernel with it on and off.

use anyhow::Result;
use isons_probe::{Mode, Value};

use super::ratios::{print_heading, print_metric, print_setting, samples};
use crate::compare::probe::Probe;
use crate::compare::table::{CALLS, WRITE, grouped, make_label};
use crate::kernel::Kernel;

/// The target for one guarded write, in instructions.
const MOST_FOR_A_WRITE: f64 = 8_000.0;

#[derive(clap::Args)]
pub(super) struct Args {
    /// patched, base, debian-6.1, debian-6.12 or a bzImage
    #[arg(long, default_value = "base")]
    kernel: Kernel,

    /// Use the compatible policy, not the strict one
    #[arg(long)]
    compatible: bool,

    /// Go on from 10,000 namespaces alive to 100,000
    #[arg(long)]
    full: bool,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let alive = Vec::from_iter([10, 10_000].into_iter().chain(args.full.then_some(100_000)));
    let mode = if args.compatible { Mode::GuardCompatible } else { Mode::GuardStrict };
    let probe = Probe::build()?;
    let on = probe.cost(args.kernel.clone(), mode, &alive)?;
    let off = probe.cost(args.kernel.clone(), Mode::Stock, &alive)?;

    print_setting(&on);
    print_heading("instructions", "guard off", &mode.to_string());
    for (metric, label) in CALLS {
        let target = match metric {
            "call.stat" | "call.open" => Some(1.01),
            "call.sethostname" => Some(1.2),
            _ => None,
        };
        print_metric(label, metric, [&off, &on], target)?;
    }
    let write_target = MOST_FOR_A_WRITE / samples(&off, "write")?.median;
    print_metric(WRITE, "write", [&off, &on], Some(write_target))?;
    // A distribution's kernel does more for a namespace, so the same instructions are a smaller share.
    let make_target = if matches!(args.kernel, Kernel::Debian(_)) { 1.04 } else { 1.10 };
    for &alive in &alive {
        print_metric(&make_label(alive), &format!("make.{alive}"), [&off, &on], Some(make_target))?;
    }
    print_heading("bytes", "guard off", &mode.to_string());
    print_metric("namespace with two claims", "bytes.namespace", [&off, &on], None)?;

    for record in on.records.iter().filter(|record| record.metric == "bytes.fixed") {
        if let Value::Count(bytes) = record.value {
            println!("the guard itself, with no namespace: {} bytes", grouped(bytes as f64));
        }
    }

    println!("\ninstructions inside each program, with the kernel's timing of it");
    for record in &on.records {
        if let (Some(name), Value::Count(count)) = (record.metric.strip_prefix("program."), &record.value) {
            let runs = record.note.as_deref().unwrap_or_default();
            println!("{:<34}{:>10}  in {runs}", name.replacen('.', ": ", 1), grouped(*count as f64));
        }
    }
    Ok(())
}
