//! Earlier releases, built from their commits, for the tests that upgrade from them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::cache;
use crate::cargo::{self, Programs};
use crate::process::Run;
use crate::setup::{self, Need};

/// The release with version 1 of the guard's and the broker's pinned maps.
const COMMIT: &str = "a7309bff372f02f1118657e1c62fb1a46d0a8884";
/// The release with version 1 of the runtime's records.
const RUNTIME_COMMIT: &str = "17b3c5bd4aa1a9dd59140dcb0f08f6d81f429f5a";
/// Stands in for the release's xtask, so that its own code makes its package and its `setup` installs nothing.
const PACKAGER: &str = "#![allow(dead_code)]
mod cargo;
mod deb;
mod process;
fn main() -> anyhow::Result<()> { deb::run().map(|package| print!(\"{}\", package.display())) }";

pub(super) struct Released {
    pub(super) isons: PathBuf,
    pub(super) package: PathBuf,
}

impl Released {
    /// Builds it unless it is cached, reusing the dependencies that `programs` were built with.
    pub(super) fn get(programs: &Programs) -> Result<Self> {
        let entry = cache::entry("released", &cache::key([COMMIT]), |entry| build(programs, entry))?;
        Ok(Self { isons: entry.join("isons"), package: entry.join("isons.deb") })
    }

    /// The same for the first `isons-oci`.
    pub(super) fn runtime(programs: &Programs) -> Result<PathBuf> {
        let entry = cache::entry("released", &cache::key([RUNTIME_COMMIT, "isons-oci"]), |entry| {
            let tree = Tree::of(RUNTIME_COMMIT, programs, entry)?;
            tree.build(&["--bin=isons-oci"])?;
            tree.keep("isons-oci", entry)
        })?;
        Ok(entry.join("isons-oci"))
    }
}

fn build(programs: &Programs, entry: &Path) -> Result<()> {
    setup::need(&[Need::PACKAGE])?;
    let tree = Tree::of(COMMIT, programs, entry)?;
    fs::write(tree.path.join("xtask/src/main.rs"), PACKAGER)?;
    tree.build(&["--bin=isons", "--bin=isons-guest-init", "--bin=xtask"])?;
    let packager = xtask_launcher::without_own_package(Command::new(tree.path.join("target/debug/xtask")));
    let package = tree.inside(packager).envs([("ISONS_PROFILE", "dev"), ("SOURCE_DATE_EPOCH", &tree.date)]).read()?;
    fs::copy(package, entry.join("isons.deb"))?;
    tree.keep("isons", entry)
}

/// Dependencies are reused only if they are built alike.
fn use_our_profiles(tree: &Path) -> Result<()> {
    let read = |top: &Path| anyhow::Ok(fs::read_to_string(top.join("Cargo.toml"))?.parse::<toml::Table>()?);
    let mut manifest = read(tree)?;
    manifest.extend(read(&cargo::workspace())?.remove_entry("profile"));
    Ok(fs::write(tree.join("Cargo.toml"), manifest.to_string())?)
}

/// A commit's files.
struct Tree<'a> {
    commit: &'static str,
    /// In seconds since 1970.
    date: String,
    path: PathBuf,
    /// The target directory whose dependencies it reuses.
    ours: &'a Path,
}

impl<'a> Tree<'a> {
    fn of(commit: &'static str, programs: &'a Programs, entry: &Path) -> Result<Self> {
        let git = || {
            let mut git = Command::new("git");
            git.current_dir(cargo::workspace());
            git
        };
        let date = git().args(["log", "-1", "--format=%ct", commit]).read().with_context(|| {
            format!(
                "the upgrade tests need the release at commit {commit:.7}, and this checkout's history lacks it\n  \
                 help: in a shallow clone, run `git fetch --unshallow`"
            )
        })?;
        let path = entry.join("tree");
        fs::create_dir(&path)?;
        git().args(["archive", "--output"]).arg(path.join("tree.tar")).arg(commit).read()?;
        Command::new("tar").args(["--extract", "--touch", "--file=tree.tar"]).current_dir(&path).read()?;
        use_our_profiles(&path)?;
        let ours = programs.get("isons")?.ancestors().nth(2).context("no target directory")?;
        Ok(Self { commit, date, path, ours })
    }

    fn inside(&self, mut command: Command) -> Command {
        command.current_dir(&self.path).env("CARGO_TARGET_DIR", self.path.join("target"));
        command.env("CARGO_BUILD_BUILD_DIR", self.ours);
        // Cargo keeps what each wrapper compiles apart, so a release's crates replace no others of the same name.
        command.env("RUSTC_WORKSPACE_WRAPPER", if self.commit == COMMIT { "env" } else { "nice" });
        command
    }

    fn build(&self, targets: &[&str]) -> Result<()> {
        let step = format!("Building the release at commit {:.7}", self.commit);
        self.inside(cargo::command()).args(["build", "--workspace", "--locked"]).args(targets).step(&step)
    }

    /// Puts `program` in `entry`, and removes the rest.
    fn keep(self, program: &str, entry: &Path) -> Result<()> {
        fs::copy(self.path.join("target/debug").join(program), entry.join(program))?;
        Ok(fs::remove_dir_all(self.path)?)
    }
}
