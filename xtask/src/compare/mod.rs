//! `cargo xtask compare`: boots each mode and measures it.

mod plot;
pub(crate) mod probe;
pub(crate) mod results;
pub(crate) mod table;

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_probe::{Mode, Part};

use self::probe::{Plan, Probe};
use self::results::Results;
use crate::cargo;
use crate::kernel::Kernel;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cargo xtask compare\n  \
                        cargo xtask compare --modes stock,guard-strict --only overlap,cost --out /tmp/guard")]
pub(crate) struct Args {
    /// Where compare.json, compare.md and the plots go [default: target/compare]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Only these of stock, ranges, guard-strict, guard-compatible, exclusive-1, exclusive-2, isolated
    #[arg(long, value_name = "MODE,...", value_delimiter = ',')]
    modes: Vec<Mode>,

    /// Only these of overlap, ids, capacity, tools, cost
    #[arg(long, value_name = "PART,...", value_delimiter = ',')]
    only: Vec<Part>,

    /// Also measure the cost with 100,000 namespaces alive
    #[arg(long)]
    full: bool,

    /// Keep what DIR/compare.json holds, and measure only what it lacks
    #[arg(long)]
    resume: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let out = args.out.clone().unwrap_or_else(|| cargo::workspace().join("target/compare"));
    fs::create_dir_all(&out).with_context(|| format!("cannot create {}", out.display()))?;
    let json = out.join("compare.json");
    let mut results = if args.resume { load(&json)? } else { Results::new(Vec::new()) };

    let alive = [10, 100, 1_000, 10_000].into_iter().chain(args.full.then_some(100_000));
    let plans = plans(&Vec::from_iter(alive), |mode, part| {
        (args.modes.is_empty() || args.modes.contains(&mode))
            && (args.only.is_empty() || args.only.contains(&part))
            && !results.has(mode, part)
    });

    let mut failed = 0;
    if !plans.is_empty() {
        let probe = Probe::build()?;
        for (number, plan) in plans.iter().enumerate() {
            eprint!("[{}/{}] ", number + 1, plans.len());
            match probe.run(plan) {
                Ok(boot) => {
                    results.boots.push(boot);
                    results.save(&json)?;
                }
                Err(error) => {
                    eprintln!("error: {error:#}");
                    failed += 1;
                }
            }
        }
    }
    if !results.boots.is_empty() {
        report(&results, &out)?;
    }
    ensure!(failed == 0, "{failed} of {} guests failed; add --resume to run only those again", plans.len());
    Ok(())
}

fn load(json: &Path) -> Result<Results> {
    let results = match fs::read_to_string(json) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Results::new(Vec::new())),
        text => text.map_err(Into::into).and_then(|text| Results::parse(&text)),
    };
    results.with_context(|| format!("cannot resume from {}; leave out --resume to start afresh", json.display()))
}

fn report(results: &Results, out: &Path) -> Result<()> {
    let markdown = table::markdown(results);
    print!("{markdown}");
    for (name, text) in plot::all(results)?.into_iter().chain([("compare.md", Some(markdown))]) {
        let path = out.join(name);
        let written = match text {
            Some(text) => fs::write(&path, text),
            // A plot from an earlier run would not match the table.
            None if path.exists() => fs::remove_file(&path),
            None => Ok(()),
        };
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    eprintln!("The results are in {}", out.display());
    Ok(())
}

/// A mode that needs no patches is measured without them.
fn kernel_for(mode: Mode) -> Kernel {
    match mode {
        Mode::Stock | Mode::Ranges | Mode::GuardStrict | Mode::GuardCompatible => Kernel::Base,
        Mode::Exclusive1 | Mode::Exclusive2 | Mode::Isolated => Kernel::Patched,
    }
}

/// The guests to boot. Only the Debian guest, which is slow to boot, serves several modes in turn.
fn plans(alive: &[u32], wanted: impl Fn(Mode, Part) -> bool) -> Vec<Plan> {
    let plan = |kernel, modes, parts| Plan { kernel, modes, parts, alive: alive.to_vec() };
    let mut plans = Vec::new();
    for group in [&[Part::Overlap, Part::Ids, Part::Capacity][..], &[Part::Cost]] {
        for &mode in Mode::ALL {
            let parts = group.iter().copied().filter(|&part| wanted(mode, part));
            plans.push(plan(kernel_for(mode), vec![mode], parts.collect()));
        }
    }
    for kernel in [Kernel::Base, Kernel::Patched] {
        let modes = Mode::ALL.iter().copied().filter(|&mode| kernel_for(mode) == kernel && wanted(mode, Part::Tools));
        plans.push(plan(kernel.clone(), modes.collect(), vec![Part::Tools]));
    }
    plans.retain(|plan| !plan.modes.is_empty() && !plan.parts.is_empty());
    plans
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_wanted_cell_is_planned_once_and_no_other() {
        let wanted = |mode, part| mode != Mode::Ranges && (mode, part) != (Mode::Isolated, Part::Tools);
        let plans = plans(&[10], wanted);
        for &mode in Mode::ALL {
            for &part in Part::ALL {
                let runs = plans.iter().filter(|plan| plan.modes.contains(&mode) && plan.parts.contains(&part));
                assert_eq!(runs.count(), usize::from(wanted(mode, part)), "{mode} {part}");
            }
        }
    }
}
