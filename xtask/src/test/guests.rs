//! Decides which tests of the suites under `tests/` run in which guests.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use tempfile::TempDir;

use super::boot::Boot;
use super::progress::Progress;
use super::schedule::Part;
use super::suite::{GuestSpec, Suite};
use super::{Args, Tally};
use crate::arch::Arch;
use crate::cargo::{self, Profile, Programs};
use crate::kernel::Kernel;
use crate::process::Run;

/// Adds a part for each guest to `parts`, and counts the tests that none of them will run.
pub(super) fn plan<'a>(
    suites: &'a [Suite],
    wanted: &dyn Fn(&str) -> bool,
    args: &Args,
    progress: &'a Progress,
    parts: &mut Vec<Part<'a>>,
) -> Result<Tally> {
    // The tests are listed by this machine's build, since only that one runs here.
    let native = Arc::new(Snapshot::of(&build(Arch::X86_64, suites.iter().map(|suite| suite.name.as_str()))?)?);
    let mut tally = Tally::default();
    let mut boots = Vec::new();
    for suite in suites {
        tally += plan_suite(suite, &native.programs, wanted, args, &mut boots)?;
    }
    for boot in boots {
        let (native, stage, arch, suite) = (Arc::clone(&native), boot.stage(), boot.spec.arch, boot.suite);
        let programs = move || if arch.is_foreign() { build(arch, [suite]) } else { Ok(native.programs.clone()) };
        parts.push(Part { stage, run: Box::new(move |live| boot.run(programs(), progress, live)) });
    }
    Ok(tally)
}

fn build<'a>(arch: Arch, suites: impl IntoIterator<Item = &'a str>) -> Result<Programs> {
    Programs::build_targets(arch, Profile::Dev, suites.into_iter().map(|suite| format!("--test={suite}")))
}

/// Programs that stay as they are while cargo builds others, for a check or for the developer.
struct Snapshot {
    programs: Programs,
    _directory: TempDir,
}

impl Snapshot {
    fn of(programs: &Programs) -> Result<Self> {
        let (mut programs, directory) = (programs.clone(), tempfile::tempdir_in(cargo::target_directory()?)?);
        for (name, path) in &mut programs.paths {
            let original = std::mem::replace(path, directory.path().join(name));
            fs::hard_link(&original, &path).or_else(|_| fs::copy(&original, &path).map(drop))?;
        }
        Ok(Self { programs, _directory: directory })
    }
}

fn plan_suite<'a>(
    suite: &'a Suite,
    programs: &Programs,
    wanted: &dyn Fn(&str) -> bool,
    args: &Args,
    boots: &mut Vec<Boot<'a>>,
) -> Result<Tally> {
    let program = programs.get(&suite.name)?;
    let mut tests = list(program, &[])?;
    tests.retain(|test| wanted(test));
    let slow = list(program, &["--ignored"])?;
    let is_chosen = |spec: &GuestSpec| {
        (args.full || !spec.full)
            && args.arch.is_none_or(|arch| arch == spec.arch)
            && args.engines.is_none_or(|engines| engines == spec.engines)
    };
    let specs: Vec<_> = suite.guests.iter().filter(|spec| is_chosen(spec)).collect();

    let mut tally = Tally::default();
    for test in &tests {
        let name = format!("{}::{test}", suite.name);
        if !suite.guests.iter().any(|spec| spec.runs(test)) {
            tally += Tally::of(&name, Err(anyhow!("no guest in guests.toml runs this test")));
        } else if (slow.contains(test) && !args.full) || !specs.iter().any(|spec| spec.runs(test)) {
            println!("{name} ... ignored, slow");
            tally.skipped += 1;
        }
    }

    for &spec in &specs {
        let is_main = spec.kernel == Kernel::Patched && !spec.arch.is_foreign();
        // Kubernetes has time limits of its own, which an emulated node only just keeps without KASAN.
        let debug_too = is_main && !spec.cluster && (args.full || args.kernel == Some(Kernel::Debug));
        let kernels = match &args.kernel {
            Some(kernel @ Kernel::Debian(_)) => vec![kernel.clone()],
            Some(file @ Kernel::File(_)) if is_main => vec![file.clone()],
            _ => [spec.kernel.clone()].into_iter().chain(debug_too.then_some(Kernel::Debug)).collect(),
        };
        for kernel in kernels {
            // Under KASAN or on arm64 the slow tests would take hours, and bring more of the same rather than other paths.
            let with_slow = args.full && !spec.arch.is_foreign() && (kernel == spec.kernel || kernel != Kernel::Debug);
            let mut names: Vec<_> =
                tests.iter().filter(|test| spec.runs(test) && (with_slow || !slow.contains(test))).collect();
            if matches!(args.kernel, Some(Kernel::Debian(_))) {
                let peers: Vec<_> = specs.iter().copied().filter(|peer| peer.engines == spec.engines).collect();
                names.retain(|test| nearest_kernel(&peers, test, &kernel) == Some(&spec.kernel));
            }
            if names.is_empty() || args.kernel.as_ref().is_some_and(|only| *only != kernel) {
                continue;
            }
            let tests = names.into_iter().cloned().collect();
            boots.push(Boot { suite: &suite.name, spec, kernel, tests, full: args.full });
        }
    }
    Ok(tally)
}

/// The kernel whose guests run `test` when Debian's kernel `wanted` is asked for: that one if a guest names it, or
/// else the newest of Debian's that one does.
fn nearest_kernel<'a>(specs: &[&'a GuestSpec], test: &str, wanted: &Kernel) -> Option<&'a Kernel> {
    let named = specs.iter().filter(|spec| spec.runs(test)).filter_map(|spec| match &spec.kernel {
        kernel @ Kernel::Debian(debian) => Some(((kernel == wanted, !debian.realtime, debian.version), kernel)),
        _ => None,
    });
    named.max_by_key(|(rank, _)| *rank).map(|(_, kernel)| kernel)
}

fn list(program: &Path, flags: &[&str]) -> Result<Vec<String>> {
    let listing = Command::new(program).args(["--list", "--format=terse"]).args(flags).read()?;
    Ok(listing.lines().filter_map(|line| line.strip_suffix(": test")).map(Into::into).collect())
}
