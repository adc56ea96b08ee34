//! Runs the suites under `tests/`, each in the guests that it asks for.

use std::io::{self, Write};
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use super::progress::Progress;
use super::suite::{GuestSpec, Suite};
use super::{Args, Tally};
use crate::arch::Arch;
use crate::cargo::{Profile, Programs};
use crate::kernel::Kernel;
use crate::process::{self, Run};
use crate::vm::{Guest, Rootfs, rootfs};

/// Each guest can take 4 GiB.
const MOST_AT_ONCE: usize = 4;
const FULL_TIMEOUT: Duration = Duration::from_secs(4 * 3600);

struct Boot {
    label: String,
    /// Tells it from other boots with the same label.
    identity: String,
    guest: Guest,
    /// The suite's program in the guest.
    program: String,
    tests: Vec<String>,
    after_reboot: Vec<String>,
}

pub(super) fn run(suites: &[Suite], wanted: &dyn Fn(&str) -> bool, args: &Args, progress: &Progress) -> Result<Tally> {
    let programs = build(Arch::X86_64, suites)?;
    let mut tally = Tally::default();
    let mut boots = Vec::new();
    for suite in suites {
        tally += plan(suite, &programs, wanted, args, &mut boots)?;
    }
    // One build at a time uses every core, and has the terminal to itself.
    for Boot { guest, .. } in &boots {
        guest.kernel.image(guest.programs.arch, &guest.own)?;
        if guest.rootfs == Rootfs::Debian || guest.tree {
            rootfs::debian_disk(guest.programs.arch)?;
        }
    }
    // Debian guests take longest, so they start first.
    boots.sort_by_key(|boot| boot.guest.rootfs != Rootfs::Debian);

    let live = boots.len() == 1;
    let queue = Mutex::new(boots.iter());
    let work = || {
        let mut tally = Tally::default();
        while let Some(boot) = queue.lock().ok().and_then(|mut queue| queue.next()) {
            tally += progress.once(&boot.label, &boot.identity, || boot.run(live));
        }
        tally
    };
    thread::scope(|scope| {
        let workers: Vec<_> = (0..process::jobs().min(MOST_AT_ONCE)).map(|_| scope.spawn(work)).collect();
        for worker in workers {
            tally += worker.join().map_err(|_| anyhow!("a test runner panicked"))?;
        }
        Ok(tally)
    })
}

fn build(arch: Arch, suites: &[Suite]) -> Result<Programs> {
    Programs::build_targets(arch, Profile::Dev, suites.iter().map(|suite| format!("--test={}", suite.name)))
}

/// Adds the suite's boots to `boots`, and counts the tests that none of them will run.
fn plan(
    suite: &Suite,
    programs: &Programs,
    wanted: &dyn Fn(&str) -> bool,
    args: &Args,
    boots: &mut Vec<Boot>,
) -> Result<Tally> {
    let program = programs.get(&suite.name)?;
    let mut tests = list(program, &[])?;
    tests.retain(|test| wanted(test));
    let slow = list(program, &["--ignored"])?;
    let is_chosen = |spec: &GuestSpec| (args.full || !spec.full) && args.arch.is_none_or(|arch| arch == spec.arch);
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

    let in_guest = format!("/usr/local/bin/{}-tests", suite.name);
    for (number, spec) in suite.guests.iter().enumerate().filter(|(_, spec)| is_chosen(spec)) {
        let is_main = spec.kernel == Kernel::Patched && !spec.arch.is_foreign();
        let debug_too = is_main && (args.full || args.kernel == Some(Kernel::Debug));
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
                names.retain(|test| nearest_kernel(&specs, test, &kernel) == Some(&spec.kernel));
            }
            if names.is_empty() || args.kernel.as_ref().is_some_and(|only| *only != kernel) {
                continue;
            }
            let with = if spec.rootfs == Rootfs::Debian { " with Debian" } else { "" };
            let label = format!("{} on {}{with}", suite.name, spec.arch.qualify(&kernel.to_string()));
            // The tests are listed by this machine's build, since only that one runs here.
            let foreign = spec.arch.is_foreign().then(|| build(spec.arch, std::slice::from_ref(suite))).transpose()?;
            let programs = foreign.as_ref().unwrap_or(programs);
            let mut guest = spec.guest(programs, kernel)?;
            guest.files.push((programs.get(&suite.name)?.to_owned(), in_guest.clone().into()));
            if args.full || guest.kernel == Kernel::Debug {
                guest.timeout = FULL_TIMEOUT;
            }
            let (after_reboot, tests) =
                names.iter().map(|&name| name.clone()).partition(|name| spec.runs_after_reboot(name));
            let identity = format!("{number} {names:?}");
            boots.push(Boot { label, identity, guest, program: in_guest.clone(), tests, after_reboot });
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

impl Boot {
    fn run(&self, live: bool) -> Tally {
        if self.after_reboot.is_empty() {
            return self.run_once(&self.guest, &[], &self.tests, live);
        }
        self.run_twice(live).unwrap_or_else(|error| Tally::of(&self.label, Err(error)))
    }

    fn run_twice(&self, live: bool) -> Result<Tally> {
        ensure!(!self.tests.is_empty(), "the tests that follow a reboot need those that come before it");
        let disk = rootfs::LastingDisk::new(self.guest.programs.arch)?;
        let guest = Guest { lasting_root: Some(disk.path()), ..self.guest.clone() };
        let mut tally = self.run_once(&guest, &rootfs::THEN_FREEZE, &self.tests, live);
        tally += self.run_once(&guest, &[], &self.after_reboot, live);
        Ok(tally)
    }

    /// With other guests running, the output is held back so that it stays in one piece.
    fn run_once(&self, guest: &Guest, wrapper: &[&str], tests: &[String], live: bool) -> Tally {
        eprintln!("Running {} tests of {}", tests.len(), self.label);
        let mut flags = vec![&self.program, "--test-threads=1", "--include-ignored", "--exact"];
        // Whoever is watching sees the cause of a failure at once.
        flags.extend(live.then_some("--nocapture"));
        let command: Vec<_> = wrapper.iter().copied().chain(flags).chain(tests.iter().map(String::as_str)).collect();
        let start = Instant::now();
        let mut streams = [(); 2].map(|()| Transcript { bytes: Vec::new(), live });
        let [stdout, stderr] = &mut streams;
        let result = guest.run(&command, stdout, stderr);
        let [stdout, stderr] = streams.map(|stream| String::from_utf8_lossy(&stream.bytes).into_owned());

        let held_back = if live { String::new() } else { format!("{stdout}{stderr}") };
        let fault = result.as_ref().err().map(|error| format!("\nerror: {error:#}\n")).unwrap_or_default();
        println!("{held_back}{fault}--- {} took {} s", self.label, start.elapsed().as_secs());
        let mut tally = Tally::of_libtest(&self.label, &stdout, matches!(result, Ok(0)));
        if tally.failed.is_empty() && tally.passed != tests.len() {
            tally.failed.push(format!("{}: {} results for {} tests", self.label, tally.passed, tests.len()));
        }
        tally
    }
}

struct Transcript {
    bytes: Vec<u8>,
    live: bool,
}

impl Write for Transcript {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.live {
            io::stdout().write_all(bytes)?;
        }
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}
