//! Runs some tests of one suite in one guest.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::progress::Progress;
use super::schedule::Stage;
use super::suite::GuestSpec;
use super::tier::Tier;
use super::transcript::Transcript;
use super::{Tally, checkout};
use crate::cargo::Programs;
use crate::heartbeat::Work;
use crate::kernel::Kernel;
use crate::vm::{Engines, Guest, Rootfs, rootfs};

const SLOW_TIMEOUT: Duration = Duration::from_secs(4 * 3600);

pub(super) struct Boot<'a> {
    pub(super) suite: &'a str,
    pub(super) spec: &'a GuestSpec,
    pub(super) kernel: Kernel,
    pub(super) tests: Vec<String>,
    pub(super) tier: Tier,
}

impl Boot<'_> {
    pub(super) fn stage(&self) -> Stage {
        match self.kernel {
            _ if self.spec.cluster => Stage::Alone,
            Kernel::Patched if self.spec.arch.is_foreign() => Stage::OtherKernels,
            Kernel::Patched => Stage::PatchedKernel,
            Kernel::Debug => Stage::DebugKernel,
            Kernel::PatchedLongTerm => Stage::LongTermKernel,
            Kernel::Base | Kernel::BaseLongTerm => Stage::OtherKernels,
            _ if self.spec.has_debian() || self.spec.arch.is_foreign() => Stage::DebianGuests,
            _ => Stage::Everyday,
        }
    }

    pub(super) fn label(&self) -> String {
        let with = match self.spec.engines {
            Engines::Current => " with Debian and current engines",
            Engines::Stable if self.spec.has_debian() => " with Debian",
            Engines::Stable => "",
        };
        let kernel = self.spec.arch.qualify(&self.kernel.to_string());
        format!("{} on {kernel}{with} ({} tests)", self.suite, self.tests.len())
    }

    fn program(&self) -> String {
        format!("/usr/local/bin/{}-tests", self.suite)
    }

    /// Builds what the guest lacks, and boots it. What cannot be built fails this guest and no other.
    pub(super) fn run(&self, programs: Result<Programs>, progress: &Progress, live: bool) -> Tally {
        let guest = match programs.and_then(|programs| self.guest(&programs)) {
            Ok(guest) => guest,
            Err(error) => return Tally::of(&self.label(), Err(error)),
        };
        let (after_reboot, tests): (Vec<_>, _) =
            self.tests.iter().cloned().partition(|name| self.spec.runs_after_reboot(name));
        let inputs = || {
            let lab = checkout::digest(checkout::VM)?;
            Ok(format!("{lab} {} {after_reboot:?}", guest.digest(&self.command(&[], &tests, false))?))
        };
        progress.once(&self.label(), inputs, || {
            if after_reboot.is_empty() {
                return Ok(self.run_once(&guest, &[], &tests, live));
            }
            self.run_twice(&guest, [&tests, &after_reboot], live)
        })
    }

    fn guest(&self, programs: &Programs) -> Result<Guest> {
        let mut guest = self.spec.guest(programs, self.kernel.clone())?;
        guest.files.push((programs.get(self.suite)?.to_owned(), self.program().into()));
        if self.tier > Tier::Default {
            guest.timeout = SLOW_TIMEOUT;
        }
        guest.kernel.image(programs.arch, &guest.own)?;
        if guest.rootfs == Rootfs::Debian || guest.tree {
            rootfs::debian_disk(programs.arch, guest.engines)?;
        }
        Ok(guest)
    }

    fn command(&self, wrapper: &[&str], tests: &[String], live: bool) -> Vec<String> {
        let program = self.program();
        let mut words = [wrapper, &[&program, "--test-threads=1", "--include-ignored", "--exact"]].concat();
        // Whoever is watching sees the cause of a failure at once.
        words.extend(live.then_some("--nocapture"));
        words.into_iter().map(String::from).chain(tests.iter().cloned()).collect()
    }

    fn run_twice(&self, guest: &Guest, [before, after]: [&[String]; 2], live: bool) -> Result<Tally> {
        ensure!(!before.is_empty(), "the tests that follow a reboot need those that come before it");
        let disk = rootfs::LastingDisk::new(guest.programs.arch, guest.engines)?;
        let guest = Guest { lasting_root: Some(disk.path()), ..guest.clone() };
        let mut tally = self.run_once(&guest, &rootfs::THEN_FREEZE, before, live);
        tally += self.run_once(&guest, &[], after, live);
        Ok(tally)
    }

    fn run_once(&self, guest: &Guest, wrapper: &[&str], tests: &[String], live: bool) -> Tally {
        let label = self.label();
        eprintln!("Running {label}");
        let work = Work::start(&label);
        let mut stdout = Transcript::new(&work, live);
        let mut stderr = Transcript::new(&work, live);
        let result = guest.run(&self.command(wrapper, tests, live), &mut stdout, &mut stderr);
        let stdout = stdout.text();

        let held_back = if live { String::new() } else { format!("{stdout}{}", stderr.text()) };
        let fault = result.as_ref().err().map(|error| format!("\nerror: {error:#}\n")).unwrap_or_default();
        print!("{held_back}{fault}");
        let mut tally = Tally::of_libtest(&label, &stdout, matches!(result, Ok(0)));
        if tally.failed.is_empty() && tally.passed != tests.len() {
            tally.failed.push(format!("{label}: {} results for {} tests", tally.passed, tests.len()));
        }
        tally
    }
}
