//! The series as commits in a git tree.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::series;
use super::source::{BASE, Source};
use crate::process::Run;

/// Marks the commit under the series. Each work tree has its own references under `refs/worktree`.
const APPLIED_AT: &str = "refs/worktree/isons-base";

/// Git in a tree that people work in.
pub(crate) fn git(tree: &Path) -> Command {
    let mut git = Command::new("git");
    git.arg("-C").arg(tree);
    // Git commits nothing without an identity, and a new machine has none.
    if Command::new("git").arg("-C").arg(tree).args(["config", "user.email"]).read().is_err() {
        git.args(["-c", "user.name=isons", "-c", "user.email=isons@lab.invalid"]);
    }
    git
}

fn resolves(tree: &Path, reference: &str) -> bool {
    git(tree).args(["rev-parse", "--verify", "--quiet", reference]).read().is_ok()
}

/// The name of the commit under the series in `tree`, if [`apply_series`] put it there.
pub(super) fn base_of(tree: &Path) -> Option<&'static str> {
    [APPLIED_AT, BASE].into_iter().find(|reference| resolves(tree, reference))
}

pub(super) fn is_dirty(tree: &Path) -> Result<bool> {
    Ok(!git(tree).args(["status", "--porcelain", "--untracked-files=no"]).read()?.is_empty())
}

/// Applies the series in `tree`, which is made from Debian's source if it is not there. Work in it is never reset.
pub(super) fn apply_series(source: &Source, tree: &Path) -> Result<()> {
    if !tree.exists() || fs::read_dir(tree)?.next().is_none() {
        source.git().args(["worktree", "prune"]).read()?;
        let label = format!("Checking out the source in {}", tree.display());
        source.git().args(["worktree", "add", "--detach"]).arg(tree).arg(BASE).step(&label)?;
    }
    ensure!(tree.join(".git").exists(), "{} is not the top of a git tree", tree.display());
    ensure!(tree.join("Kbuild").exists(), "{} is not a kernel tree: it has no Kbuild", tree.display());
    let patches = series::patches(source.linux)?;
    if resolves(tree, APPLIED_AT) {
        if source.owns(tree) && git(tree).args(["rev-parse", "HEAD^{tree}"]).read()? != source.patched_tree(&patches)? {
            eprintln!("note: this tree differs from kernel-patches/; export it, or remove it to start again");
        }
        return Ok(());
    }
    ensure!(!is_dirty(tree)?, "{} has uncommitted changes; commit or stash them first", tree.display());
    git(tree).args(["update-ref", APPLIED_AT, "HEAD"]).read()?;
    git(tree).args(["am", "--3way", series::CONTEXT]).args(patches).step("Applying the series").with_context(|| {
        format!("the series does not apply; mend it in {} and run `git am --continue`", tree.display())
    })
}
