//! The series as commits in a git tree, and back.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::series;
use super::source::{BASE, Source};
use crate::process::Run;

/// Marks the commit under the series. Each work tree has its own references under `refs/worktree`.
pub(super) const APPLIED_AT: &str = "refs/worktree/isons-base";
const COVER_LETTER: &str = "0000-cover-letter.patch";

fn git(tree: &Path) -> Command {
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

fn is_dirty(tree: &Path) -> Result<bool> {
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
    let patches = series::patches()?;
    if resolves(tree, APPLIED_AT) {
        if source.owns(tree) && git(tree).args(["rev-parse", "HEAD^{tree}"]).read()? != source.patched_tree(&patches)? {
            eprintln!("note: this tree differs from kernel-patches/; export it, or remove it to start again");
        }
        return Ok(());
    }
    ensure!(!is_dirty(tree)?, "{} has uncommitted changes; commit or stash them first", tree.display());
    git(tree).args(["update-ref", APPLIED_AT, "HEAD"]).read()?;
    git(tree).args(["am", "--3way"]).args(patches).step("Applying the series").with_context(|| {
        format!("the series does not apply; mend it in {} and run `git am --continue`", tree.display())
    })
}

/// Replaces `kernel-patches/` with the commits of `tree`. The cover letter keeps its subject and text.
pub(super) fn export(tree: &Path, base: Option<&str>) -> Result<()> {
    ensure!(tree.join(".git").exists(), "{} is not a git tree; `cargo xtask kernel edit` makes one", tree.display());
    let base = base
        .or_else(|| [APPLIED_AT, BASE].into_iter().find(|reference| resolves(tree, reference)))
        .context("the series was not applied by `kernel edit`; name the commit under it with --base")?;
    let state = git(tree).args(["rev-parse", "--absolute-git-dir"]).read()?;
    let stopped = ["rebase-apply", "rebase-merge"].iter().any(|name| Path::new(&state).join(name).exists());
    ensure!(!stopped, "{} is in the middle of `git am` or a rebase; finish that first", tree.display());
    if is_dirty(tree)? {
        eprintln!("warning: uncommitted changes in {} are not exported", tree.display());
    }

    let directory = series::directory();
    fs::create_dir_all(&directory)?;
    let scratch = tempfile::tempdir_in(&directory)?;
    git(tree)
        .args(["format-patch", "--zero-commit", "--no-signature", "--numbered", "--cover-letter", "--no-thread"])
        .args(["--subject-prefix=RFC PATCH", "--cover-from-description=none", "--abbrev=12", "--output-directory"])
        .arg(scratch.path())
        .arg(format!("{base}..HEAD"))
        .read()?;
    let names = patch_names(scratch.path())?;
    ensure!(names.len() > 1, "{} has no commits on top of {base}", tree.display());

    if let Ok(old) = fs::read_to_string(directory.join(COVER_LETTER)) {
        let path = scratch.path().join(COVER_LETTER);
        let letter = refill(&fs::read_to_string(&path)?, &old).context("cannot find the old cover letter's text")?;
        fs::write(path, letter)?;
    }
    fs::write(scratch.path().join("series"), names[1..].join("\n") + "\n")?;
    for name in names.iter().map(String::as_str).chain(["series"]) {
        fs::rename(scratch.path().join(name), directory.join(name))?;
    }
    for stale in patch_names(&directory)?.iter().filter(|name| !names.contains(name)) {
        fs::remove_file(directory.join(stale))?;
    }
    eprintln!("Wrote {} patches to {}", names.len() - 1, directory.display());
    Ok(())
}

fn patch_names(directory: &Path) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(directory)? {
        names.extend(entry?.file_name().into_string().ok().filter(|name| name.ends_with(".patch")));
    }
    names.sort();
    Ok(names)
}

/// Puts the subject and text of the letter `old` into git's `template`, which has the new shortlog and diffstat.
fn refill(template: &str, old: &str) -> Option<String> {
    let (headers, body) = old.split_once("\n\n")?;
    let headers = headers.replace("\n ", " ");
    let (_, subject) = headers.lines().find(|line| line.starts_with("Subject: "))?.split_once("] ")?;
    let starts_shortlog = |line: &str| {
        let count = line.strip_suffix("):").and_then(|line| line.rsplit_once(" ("));
        count.is_some_and(|(_, count)| count.parse::<u32>().is_ok())
    };
    let text: Vec<_> = body.lines().take_while(|line| !starts_shortlog(line)).collect();
    Some(template.replace("*** SUBJECT HERE ***", subject).replace("*** BLURB HERE ***", text.join("\n").trim_end()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn export_keeps_the_cover_letters_text_and_renews_its_shortlog() {
        let old = "Subject: [PATCH 0/1] userns: long\n title\n\nWhy (in short):\n\nThis.\n\nA (1):\n  old\n";
        let template = "Subject: [PATCH 0/2] *** SUBJECT HERE ***\n\n*** BLURB HERE ***\n\nA (2):\n  old\n  new\n";
        assert_eq!(
            refill(template, old).unwrap(),
            "Subject: [PATCH 0/2] userns: long title\n\nWhy (in short):\n\nThis.\n\nA (2):\n  old\n  new\n"
        );
    }
}
