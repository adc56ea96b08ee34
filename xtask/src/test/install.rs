//! `cargo install --git`, as a user without the lab would run it.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::cargo;
use crate::process::Run;

/// Installs the last commit, first with no BPF compiler.
pub(super) fn check() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let install = || {
        let mut cargo = cargo::command();
        cargo.current_dir(scratch.path()).args(["install", "--locked", "--root=.", "isons"]);
        cargo.arg(format!("--git=file://{}", cargo::workspace().display()));
        cargo.arg("--target-dir").arg(cargo::workspace().join("target/install"));
        cargo
    };
    let refusal = install().env("ISONS_BPF_RUSTC", "/nowhere").output()?;
    let said = String::from_utf8_lossy(&refusal.stderr);
    ensure!(!refusal.status.success() && said.contains("help: "), "the build did not say what to install:\n{said}");

    install().step("Running cargo install")?;
    let installed: Vec<_> = fs::read_dir(scratch.path().join("bin"))?.flatten().map(|file| file.file_name()).collect();
    ensure!(installed == ["isons"], "cargo installed {installed:?}");
    Command::new(scratch.path().join("bin/isons")).arg("--version").read().map(drop)
}
