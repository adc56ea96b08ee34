//! `vm --source`, as a kernel developer would use it: a fragment, a module, an oops and a bisection.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::vm::expect;
use crate::cache;
use crate::kernel::edit::git;
use crate::process::Run;

/// A module that the lab's config lacks, so that each commit costs one file's build.
const MODULE: &str = "drivers/net/dummy.c";
const INIT: &str = "module_init(dummy_init_module);";
const OOPS: &str =
    "static int __init oops(void) { WRITE_ONCE(*(int *)8, 1); return dummy_init_module(); } module_init(oops);";

pub(super) fn check() -> Result<()> {
    let scratch = tempfile::tempdir_in(cache::root()?)?;
    let (tree, fragment) = (scratch.path().join("linux"), scratch.path().join("dummy.config"));
    let xtask = std::env::current_exe()?;
    Command::new(&xtask).args(["kernel", "edit", "--source"]).arg(&tree).step("Making a kernel tree")?;
    fs::write(&fragment, "CONFIG_DUMMY=m")?;
    let vm = |command: &mut Command, options: &[&str]| {
        command.env("ISONS_PROFILE", "dev").arg("vm").args(options).arg("--source").arg(&tree);
        command.arg("--config").arg(&fragment).args(["--", "sh", "-c", "modprobe dummy && ip link show dummy0 >&2"]);
        command.output()
    };
    eprintln!("Loading a module of that tree");
    expect(&vm(&mut Command::new(&xtask), &[])?, 0, "dummy0: <BROADCAST")?;

    let good = git(&tree).args(["rev-parse", "HEAD"]).read()?;
    let text = fs::read_to_string(tree.join(MODULE))?;
    for (subject, init) in [("break", "#error"), ("break more", "#error more"), ("mend", INIT), ("oops", OOPS)] {
        commit(&tree, subject, &text.replace(INIT, init))?;
    }
    eprintln!("Making it oops");
    let line = text.lines().take_while(|line| *line != INIT).count() + 1;
    expect(&vm(&mut Command::new(&xtask), &[])?, 125, &format!("({MODULE}:{line})"))?;

    eprintln!("Bisecting");
    git(&tree).args(["bisect", "start", "HEAD", &good]).read()?;
    let run = vm(git(&tree).args(["bisect", "run"]).arg(&xtask), &["--bisect"])?;
    let log = git(&tree).args(["bisect", "log"]).read()?;
    let blamed = log.lines().find(|line| line.starts_with("# first bad commit"));
    ensure!(
        log.contains("git bisect skip") && blamed.is_some_and(|line| line.ends_with("] oops")),
        "the bisection did not skip a broken build and blame the oops:\n{log}\n{}",
        String::from_utf8_lossy(&run.stderr)
    );
    // Git took HEAD for bad without trying it.
    git(&tree).args(["bisect", "reset"]).read()?;
    expect(&vm(&mut Command::new(&xtask), &["--bisect"])?, 1, "BUG: kernel NULL pointer")
}

fn commit(tree: &Path, subject: &str, text: &str) -> Result<()> {
    fs::write(tree.join(MODULE), text)?;
    git(tree).args(["commit", "--message", subject, MODULE]).read().map(drop)
}
