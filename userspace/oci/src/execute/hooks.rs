//! The runtime's own hooks. crun runs them before the container leaves the host's root, and all but two of them as
//! the host's root, on the stage.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use isons_sys::inode::link_to;
use nix::mount::{MntFlags, umount2};
use nix::sched::{CloneFlags, setns};
use nix::unistd::Pid;
use rustix::fs::{Mode, OFlags, ResolveFlags, fstat, openat2};
use serde::Deserialize;

use super::{hand_over, hook_root};
use crate::args::Hook;
use crate::files::{STAGED_ROOT, open_path};

/// A hook gets the container's state on stdin.
pub(crate) fn run_hook(hook: &Hook) -> Result<()> {
    #[derive(Deserialize)]
    struct State {
        pid: i32,
        bundle: PathBuf,
    }
    let State { pid, bundle } =
        serde_json::from_reader(io::stdin().lock()).context("cannot read the container's state")?;
    let init = Pid::from_raw(pid);
    match hook {
        Hook::HandOverCgroup => hand_over::cgroup(init),
        Hook::ShowRoot => hook_root::show_root(init, &bundle),
        Hook::HideRoot => hook_root::hide_root(init, &bundle),
        Hook::ShowBundle => hook_root::show_bundle(init, &bundle),
        Hook::OpenHookRoot => hook_root::open(),
        Hook::CloseHookRoot => hook_root::close(),
        Hook::Uncover { path, source } => {
            uncover(pid, path, source).with_context(|| format!("cannot give the container {}", Printable::path(path)))
        }
    }
}

fn uncover(pid: i32, path: &Path, source: &Path) -> Result<()> {
    let wanted = fstat(open_path(source)?)?;
    setns(File::open(format!("/proc/{pid}/ns/mnt"))?, CloneFlags::CLONE_NEWNS)?;
    let root = open_path(STAGED_ROOT)?;
    let top = || openat2(&root, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::IN_ROOT);
    let is_wanted = || top().and_then(fstat).is_ok_and(|it| (it.st_dev, it.st_ino) == (wanted.st_dev, wanted.st_ino));
    if !is_wanted() {
        let cover = top()?;
        umount2(link_to(&cover).as_str(), MntFlags::MNT_DETACH)?;
    }
    ensure!(is_wanted(), "crun has put something else there");
    Ok(())
}
