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
use super::tier::Tier;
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
    let listings =
        suites.iter().map(|suite| Listing::of(suite, &native.programs, wanted)).collect::<Result<Vec<_>>>()?;
    let boots = first_boots(&listings, args);
    let tally = listings.iter().map(|listing| listing.count_left_out(&boots, args.tier())).sum();
    for boot in boots {
        let native = Arc::clone(&native);
        parts.push(Part {
            label: boot.label(),
            tier: boot.tier,
            stage: boot.stage(),
            run: Box::new(move |live| boot.run(native.programs_for(&boot), progress, live)),
        });
    }
    Ok(tally)
}

/// The boots of the tier that is asked for. A filter or a kernel that has none there gets those of a later one.
fn first_boots<'a>(listings: &[Listing<'a>], args: &Args) -> Vec<Boot<'a>> {
    let boots_within = |reach| Vec::from_iter(listings.iter().flat_map(|listing| listing.boots(reach, args)));
    Reach::starting_at(args.tier()).map(boots_within).find(|boots| !boots.is_empty()).unwrap_or_default()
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
        let mut programs = programs.clone();
        let directory = tempfile::tempdir_in(cargo::target_directory()?)?;
        for (name, path) in &mut programs.paths {
            let original = std::mem::replace(path, directory.path().join(name));
            fs::hard_link(&original, &path).or_else(|_| fs::copy(&original, &path).map(drop))?;
        }
        Ok(Self { programs, _directory: directory })
    }

    /// These, or for another machine a build of its own.
    fn programs_for(&self, boot: &Boot<'_>) -> Result<Programs> {
        let arch = boot.spec.arch;
        if arch.is_foreign() { build(arch, [boot.suite]) } else { Ok(self.programs.clone()) }
    }
}

/// The last tier whose guests boot, and the last whose slow tests run.
#[derive(Clone, Copy)]
struct Reach {
    guests: Tier,
    slow: Tier,
}

impl Reach {
    /// That of `tier`, and then ever wider ones.
    fn starting_at(tier: Tier) -> impl Iterator<Item = Self> {
        let tiers = [Tier::Default, Tier::Full, Tier::Release].into_iter().filter(move |guests| *guests >= tier);
        tiers.flat_map(move |guests| [tier, guests].map(|slow| Self { guests, slow }))
    }
}

/// The tests of a suite that the filter wants.
struct Listing<'a> {
    suite: &'a Suite,
    tests: Vec<String>,
    slow: Vec<String>,
}

impl<'a> Listing<'a> {
    fn of(suite: &'a Suite, programs: &Programs, wanted: &dyn Fn(&str) -> bool) -> Result<Self> {
        let program = programs.get(&suite.name)?;
        let mut tests = list(program, &[])?;
        tests.retain(|test| wanted(test));
        Ok(Self { suite, tests, slow: list(program, &["--ignored"])? })
    }

    fn tier_of(&self, spec: &GuestSpec, test: &String) -> Tier {
        if self.slow.contains(test) { spec.slow_tier() } else { spec.tier }
    }

    fn boots(&self, reach: Reach, args: &Args) -> Vec<Boot<'a>> {
        let is_chosen = |spec: &&GuestSpec| {
            spec.tier <= reach.guests
                && args.arch.is_none_or(|arch| arch == spec.arch)
                && args.engines.is_none_or(|engines| engines == spec.engines)
        };
        let specs: Vec<_> = self.suite.guests.iter().filter(is_chosen).collect();
        let mut boots = Vec::new();
        for &spec in &specs {
            let peers: Vec<_> = specs.iter().copied().filter(|peer| peer.engines == spec.engines).collect();
            for kernel in kernels(spec, args) {
                let is_repeat = kernel == Kernel::Debug && spec.kernel != Kernel::Debug;
                // Under KASAN or on arm64 the slow tests would take hours, and bring more of the same rather than other paths.
                let with_slow = spec.slow_tier() <= reach.slow && !spec.arch.is_foreign() && !is_repeat;
                let mut tests = self.tests.clone();
                tests.retain(|test| spec.runs(test) && (with_slow || !self.slow.contains(test)));
                if matches!(args.kernel, Some(Kernel::Debian(_))) {
                    tests.retain(|test| nearest_kernel(&peers, test, &kernel) == Some(&spec.kernel));
                }
                // Each tier's tests have a boot of their own, so that `--resume` repeats nothing of an earlier tier.
                tests.sort_by_key(|test| self.tier_of(spec, test));
                for tests in tests.chunk_by(|one, next| self.tier_of(spec, one) == self.tier_of(spec, next)) {
                    let tier = if is_repeat { Tier::Release } else { self.tier_of(spec, &tests[0]) };
                    boots.push(Boot {
                        suite: &self.suite.name,
                        spec,
                        kernel: kernel.clone(),
                        tests: tests.into(),
                        tier,
                    });
                }
            }
        }
        boots
    }

    /// Names each test that is in none of `boots`. One that no guest would ever run has failed.
    fn count_left_out(&self, boots: &[Boot<'_>], asked: Tier) -> Tally {
        let is_run = |test| boots.iter().any(|boot| boot.suite == self.suite.name && boot.tests.contains(test));
        let count = |test: &String| {
            let name = format!("{}::{test}", self.suite.name);
            let specs = self.suite.guests.iter().filter(|spec| spec.runs(test));
            match specs.map(|spec| self.tier_of(spec, test)).min() {
                None => return Tally::of(&name, Err(anyhow!("no guest in guests.toml runs this test"))),
                Some(tier) if tier > asked => tier.announce_skip(&name),
                Some(_) => println!("{name} ... ignored, the options leave out its guests"),
            }
            Tally { skipped: 1, ..Tally::default() }
        };
        self.tests.iter().filter(|test| !is_run(test)).map(count).sum()
    }
}

/// The kernels on which the guest `spec` boots.
fn kernels(spec: &GuestSpec, args: &Args) -> Vec<Kernel> {
    let is_main = spec.kernel == Kernel::Patched && !spec.arch.is_foreign();
    // Kubernetes has time limits of its own, which an emulated node only just keeps without KASAN.
    let usual = [spec.kernel.clone()].into_iter().chain((is_main && !spec.cluster).then_some(Kernel::Debug));
    match &args.kernel {
        Some(kernel @ Kernel::Debian(_)) => vec![kernel.clone()],
        Some(file @ Kernel::File(_)) if is_main => vec![file.clone()],
        Some(only) => usual.filter(|kernel| kernel == only).collect(),
        None => usual.filter(|kernel| *kernel == spec.kernel || args.tier() == Tier::Release).collect(),
    }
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

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::Task;

    const GUESTS: &str = r#"guest = [
        { kernel = "debian-6.12", except = ["patched"] },
        { tier = "full", slow = "release" },
        { kernel = "patched-6.12", tier = "release", tests = ["quick"] },
    ]"#;

    /// Each boot that `options` give for `tests`.
    fn boots(options: &[&str], tests: &[&str]) -> Vec<String> {
        let Task::Test(args) = Task::parse_from([&["xtask", "test"], options].concat()) else { unreachable!() };
        let suite = toml::from_str(GUESTS).unwrap();
        let tests = tests.iter().map(|test| test.to_string()).collect();
        let listing = Listing { suite: &suite, tests, slow: vec!["slow".into()] };
        let boots = first_boots(&[listing], &args);
        boots.iter().map(|boot| format!("{:?} {} {}", boot.tier, boot.kernel, boot.tests.join(","))).collect()
    }

    #[test]
    fn each_tier_adds_boots_to_those_of_the_one_before() {
        let tests = ["quick", "slow"];
        assert_eq!(boots(&[], &tests), ["Default debian-6.12 quick"]);
        let full = ["Default debian-6.12 quick", "Full debian-6.12 slow", "Full patched quick"];
        assert_eq!(boots(&["--full"], &tests), full);
        let release = ["Release patched slow", "Release debug quick", "Release patched-6.12 quick"];
        assert_eq!(boots(&["--release"], &tests), [full, release].concat());
    }

    #[test]
    fn what_is_named_runs_in_the_first_tier_that_has_it() {
        assert_eq!(boots(&[], &["patched"]), ["Full patched patched"]);
        assert_eq!(boots(&[], &["slow"]), ["Full debian-6.12 slow"]);
        assert_eq!(boots(&["--kernel=debug"], &["quick", "slow"]), ["Release debug quick"]);
    }
}
