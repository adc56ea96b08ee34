//! `cargo install --git`, as a user without the lab would run it.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::cargo;
use crate::process::Run;
use crate::setup::{self, Need};

/// Installs the last commit, first with no BPF compiler.
pub(super) fn check() -> Result<()> {
    setup::need(&[Need::EBPF])?;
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
    let first_error = said.lines().find(|line| line.starts_with("error")).unwrap_or_default();
    ensure!(
        !refusal.status.success() && first_error.ends_with("needs a Rust compiler that can target BPF"),
        "the build's first error did not say what it lacks:\n{said}"
    );

    install().step("Running cargo install")?;
    let mut installed: Vec<_> =
        fs::read_dir(scratch.path().join("bin"))?.flatten().map(|file| file.file_name()).collect();
    installed.sort();
    ensure!(installed == ["isons", "isons-oci"], "cargo installed {installed:?}");
    Command::new(scratch.path().join("bin/isons")).arg("--version").read().map(drop)
}
