//! Booting a guest and running `isons-probe` in it.

use std::fmt::Display;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use isons_probe::{Mode, Part};

use super::results::Boot;
use crate::arch::Arch;
use crate::cargo::{self, Profile, Programs};
use crate::kernel::Kernel;
use crate::process::Run;
use crate::vm::{Guest, Rootfs, qemu};

const PROBE: &str = "isons-probe";

/// The probe, built and ready to boot.
pub(crate) struct Probe {
    programs: Programs,
    qemu: String,
    commit: String,
    profile: Profile,
}

/// What to measure in one guest.
pub(crate) struct Plan {
    pub(crate) kernel: Kernel,
    pub(crate) modes: Vec<Mode>,
    pub(crate) parts: Vec<Part>,
    /// The numbers of live namespaces at which [`Part::Cost`] makes more.
    pub(crate) alive: Vec<u32>,
}

impl Probe {
    pub(crate) fn build() -> Result<Self> {
        let banner = Command::new(Arch::X86_64.qemu()).arg("--version").read()?;
        let version = banner.split_whitespace().skip_while(|&word| word != "version").nth(1);
        let mut git = Command::new("git");
        git.current_dir(cargo::workspace()).args(["describe", "--always", "--dirty"]);
        let profile = Profile::from_env()?;
        Ok(Self {
            programs: Programs::build(profile, &[PROBE])?,
            profile,
            qemu: version.context("QEMU names no version")?.to_owned(),
            // A source archive has no history.
            commit: git.read().unwrap_or("unknown".into()),
        })
    }

    pub(crate) fn run(&self, plan: &Plan) -> Result<Boot> {
        let (modes, parts) = (joined(&plan.modes), joined(&plan.parts));
        eprintln!("Measuring {parts} for {modes} on the {} kernel", plan.kernel);
        let mut guest = Guest::new(&self.programs, plan.kernel.clone()).with_program(PROBE)?;
        // The probe does one thing at a time, and waking a second emulated CPU costs more than it saves.
        // A random layout gives each process its own number of page tables, which every fork then copies.
        guest.append = "nr_cpus=1 norandmaps".into();
        guest.icount = plan.parts.contains(&Part::Cost);
        if plan.parts.contains(&Part::Tools) {
            guest.rootfs = Rootfs::Debian;
        }

        let script = format!("uname -r && exec {PROBE} {modes} {parts} {}", joined(&plan.alive));
        let start = Instant::now();
        let output = guest.read(&["sh", "-c", &script])?;
        let mut lines = output.lines();
        let record = |line| serde_json::from_str(line).with_context(|| format!("the probe printed {line:?}"));
        Ok(Boot {
            kernel: plan.kernel.to_string(),
            kernel_release: lines.next().context("the guest printed nothing")?.to_owned(),
            qemu: self.qemu.clone(),
            accelerator: qemu::accelerator(guest.icount).to_owned(),
            icount: guest.icount,
            commit: self.commit.clone(),
            profile: if matches!(self.profile, Profile::Dev) { "dev" } else { "release" }.to_owned(),
            seconds: start.elapsed().as_secs(),
            records: lines.map(record).collect::<Result<_>>()?,
        })
    }

    /// Measures what `mode` costs, in a guest of its own.
    pub(crate) fn cost(&self, kernel: Kernel, mode: Mode, alive: &[u32]) -> Result<Boot> {
        self.run(&Plan { kernel, modes: vec![mode], parts: vec![Part::Cost], alive: alive.to_vec() })
    }
}

fn joined(items: &[impl Display]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
}
