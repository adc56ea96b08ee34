//! Giving root inside the two things that the host makes for it: its pipes and its cgroup.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use anyhow::{Context, Result};
use isons_sys::in_child;
use nix::sys::stat::fstat;
use nix::sys::statfs::{FsType, fstatfs};
use nix::unistd::{Pid, fchown};

use super::space::Space;
use crate::facts;
use crate::files::CGROUPS;

const PIPEFS: FsType = FsType(0x5049_5045);

/// What the manager of a subtree may write. The limits in the top directory stay the host's.
const DELEGATED: [&str; 6] =
    [".", "cgroup.procs", "cgroup.threads", "cgroup.subtree_control", "memory.oom.group", "memory.reclaim"];

/// Opening /dev/stdout opens the pipe anew, which only its owner may do. crun passes it on from root
/// inside to the container's user. A stream that is stored somewhere keeps its owner.
pub(super) fn pipes(space: &Space) -> Result<()> {
    for stream in [io::stdin().as_fd(), io::stdout().as_fd(), io::stderr().as_fd()] {
        // In a container, a pipe from outside it is nobody's to give.
        let is_ours = || anyhow::Ok(!facts::is_nested()? || fstat(stream)?.st_uid == 0);
        if fstatfs(stream).is_ok_and(|it| it.filesystem_type() == PIPEFS) && is_ours()? {
            give(stream, space).context("cannot give the container its standard streams")?;
        }
    }
    Ok(())
}

fn give(file: BorrowedFd<'_>, space: &Space) -> Result<()> {
    if let Some((uid, gid)) = space.root() {
        return Ok(fchown(file, Some(uid), Some(gid))?);
    }
    // It may be another container's by now, as when one command's output is the next one's too.
    if fstat(file)?.st_uid != 0 {
        fchown(file, Some(0.into()), Some(0.into()))?;
    }
    Ok(in_child::hand_over(file, 0.into(), &space.namespace)?)
}

/// `init` is the container's first process.
pub(super) fn cgroup(init: Pid) -> Result<()> {
    let cgroup = |process: &str| -> Result<Option<String>> {
        let text = fs::read_to_string(format!("/proc/{process}/cgroup"))?;
        Ok(text.strip_prefix("0::/").map(|path| path.trim_end().to_owned()))
    };
    // Version 1 cannot be delegated safely. With cgroups switched off, the container is in the engine's.
    let Some(path) = cgroup(&init.to_string())?.filter(|path| !path.is_empty()) else { return Ok(()) };
    if cgroup("self")?.as_ref() == Some(&path) {
        return Ok(());
    }
    let space = Space::of_process(init)?.context("the container has no user namespace")?;
    for name in DELEGATED {
        match File::open(Path::new(CGROUPS).join(&path).join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound && name.starts_with("memory.") => {}
            file => give(file?.as_fd(), &space).context("cannot give the container its cgroup")?,
        }
    }
    Ok(())
}
