//! Installs packages with the system's apt.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result};

use crate::apt;
use crate::process::{Run, privileged};

const INSTALL: [&str; 4] = ["install", "--yes", "--no-install-recommends", "--no-remove"];
const CONFLICT: &str = "apt cannot install these without removing or breaking another package; \
                        settle the conflict with apt yourself, or put the programs on PATH in another way";

/// Installs those of `packages` that the system's apt offers.
pub(super) fn install(packages: &BTreeSet<&str>, codename: &str) -> Result<()> {
    super::update_package_lists()?;
    let known = Command::new("apt-cache").arg("pkgnames").read()?;
    let offered = Vec::from_iter(known.lines().filter(|name| packages.contains(name)));
    if !has_backports()? || simulate(&offered).is_ok() {
        return run(&offered);
    }
    // Where a part of QEMU or a library came from backports, only the backport of the rest fits beside it.
    // Those come last, since they bring newer libraries, which the others may not fit.
    let (fitting, others): (Vec<_>, Vec<_>) = offered.into_iter().partition(|name| simulate(&[name]).is_ok());
    run(&fitting)?;
    install_backports(&others, codename)
}

fn has_backports() -> Result<bool> {
    let versions = Command::new("dpkg-query").args(["--show", "--showformat=${Version}\n"]).read()?;
    Ok(versions.contains("~bpo"))
}

fn install_backports(packages: &[&str], codename: &str) -> Result<()> {
    let suite = format!("{codename}-backports");
    let target = format!("--target-release={suite}");
    let args = [packages, &[&target]].concat();
    if simulate(&args).is_ok() {
        return run(&args);
    }
    // The system's sources lack the suite. They stay as they are, and its next update drops the suite's lists.
    let scratch = tempfile::tempdir()?;
    let list = scratch.path().join("sources.list");
    let own = fs::read_to_string("/etc/apt/sources.list").unwrap_or_default();
    fs::write(&list, format!("{own}\n{}", apt::source_line(&suite)?))?;
    let sources = format!("--option=Dir::Etc::SourceList={}", list.display());
    privileged("apt-get")?.args([&sources, "update"]).step(&format!("Reading the package lists of {suite}"))?;
    run(&[&args[..], &[&sources]].concat())
}

fn simulate(args: &[&str]) -> Result<()> {
    Command::new("apt-get").arg("--simulate").args(INSTALL).args(args).read().map(drop)
}

fn run(args: &[&str]) -> Result<()> {
    if args.is_empty() {
        return Ok(());
    }
    simulate(args).context(CONFLICT)?;
    let mut apt = privileged("env")?;
    apt.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-o", "DPkg::Lock::Timeout=600"]);
    apt.args(INSTALL).args(args).step("Installing the packages")
}
