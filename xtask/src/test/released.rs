//! The last release, built from its commit, for the tests that upgrade from it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::cache;
use crate::cargo::{self, Programs};
use crate::process::Run;
use crate::setup::{self, Need};

const COMMIT: &str = "17b3c5bd4aa1a9dd59140dcb0f08f6d81f429f5a";

pub(super) struct Released {
    pub(super) isons: PathBuf,
    pub(super) runtime: PathBuf,
    pub(super) package: PathBuf,
}

impl Released {
    /// Builds it unless it is cached, reusing the dependencies that `programs` were built with.
    pub(super) fn get(programs: &Programs) -> Result<Self> {
        let entry = cache::entry("released", &cache::key([COMMIT]), |entry| build(programs, entry))?;
        Ok(Self { isons: entry.join("isons"), runtime: entry.join("isons-oci"), package: entry.join("isons.deb") })
    }
}

fn build(programs: &Programs, entry: &Path) -> Result<()> {
    setup::need(&[Need::PACKAGE])?;
    let git = || {
        let mut git = Command::new("git");
        git.current_dir(cargo::workspace());
        git
    };
    let date = git().args(["log", "-1", "--format=%ct", COMMIT]).read().with_context(|| {
        format!(
            "the upgrade tests need the last release, commit {COMMIT:.7}, and this checkout's history lacks it\n  \
             help: in a shallow clone, run `git fetch --unshallow`"
        )
    })?;
    let tree = entry.join("tree");
    fs::create_dir(&tree)?;
    git().args(["archive", "--output"]).arg(tree.join("tree.tar")).arg(COMMIT).read()?;
    Command::new("tar").args(["--extract", "--touch", "--file=tree.tar"]).current_dir(&tree).read()?;

    let target = tree.join("target");
    let ours = programs.get("isons")?.ancestors().nth(2).context("no target directory")?;
    let in_tree = |mut command: Command| {
        command.current_dir(&tree).env("CARGO_TARGET_DIR", &target).env("CARGO_BUILD_BUILD_DIR", ours);
        // Cargo keeps what a wrapper compiles apart, so the release's crates do not replace ours of the same name.
        command.env("RUSTC_WORKSPACE_WRAPPER", "env");
        command
    };
    in_tree(cargo::command())
        .args([
            "build",
            "--workspace",
            "--locked",
            "--bin=isons",
            "--bin=isons-oci",
            "--bin=isons-guest-init",
            "--bin=xtask",
        ])
        .step(&format!("Building the last release, commit {COMMIT:.7}"))?;
    let package = in_tree(xtask_launcher::without_own_package(Command::new(target.join("debug/xtask"))))
        .arg("deb")
        .envs([("ISONS_PROFILE", "dev"), ("SOURCE_DATE_EPOCH", &date)])
        .read()?;
    fs::copy(package, entry.join("isons.deb"))?;
    for name in ["isons", "isons-oci"] {
        fs::copy(target.join("debug").join(name), entry.join(name))?;
    }
    Ok(fs::remove_dir_all(tree)?)
}
