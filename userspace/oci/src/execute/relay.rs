//! The process that stays with a container to relay its volumes. It ends when the last of those has been unmounted.

use anyhow::Result;
use isons_relay::{Relay, Server};
use isons_sys::clone::User;
use isons_sys::mount::{Mount, Restrict};
use nix::mount::{MntFlags, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::resource::{RLIM_INFINITY, Resource, setrlimit};
use nix::unistd::{chdir, fchdir, pivot_root};
use rustix::fs::{Mode, OFlags};

use super::helper::settle_in;
use super::space::Space;
use crate::files::{STAGE, open_below, open_path};
use crate::process;

/// The caller must be on the stage.
pub(super) fn start(space: &Space) -> Result<Relay> {
    let (relay, server) = Relay::new(&space.namespace)?;
    // Nobody waits for it here: it outlives this process, whose parent or init then adopts it.
    process::fork(User::Same, CloneFlags::empty(), move || serve(server).is_err().into())?;
    Ok(relay)
}

fn serve(server: Server) -> Result<()> {
    settle_in(c"isons-relay", &server.descriptors())?;
    // It holds each directory that the kernel remembers. An engine may lack the right to raise these.
    if let Ok(most) = std::fs::read_to_string("/proc/sys/fs/nr_open")?.trim().parse() {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    let _ = setrlimit(Resource::RLIMIT_FSIZE, RLIM_INFINITY, RLIM_INFINITY);
    leave_the_hosts_files()?;
    Ok(server.serve()?)
}

/// Only /proc is left. So no path leads to the host's files, and none of the stage's mounts is kept alive.
fn leave_the_hosts_files() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNS)?;
    let restrict = Restrict { no_suid: true, no_dev: true, no_exec: true, ..Restrict::default() };
    let root = Mount::new("tmpfs", &["source=isons", "mode=755"], restrict)?;
    root.attach(open_path(STAGE)?)?;
    rustix::fs::mkdirat(&root, "proc", Mode::RWXU)?;
    Mount::new("proc", &["source=proc", "subset=pid"], restrict)?.attach(open_below(
        &root,
        "proc".as_ref(),
        OFlags::PATH,
    )?)?;
    fchdir(&root)?;
    pivot_root(".", ".")?;
    umount2(".", MntFlags::MNT_DETACH)?;
    Ok(chdir("/")?)
}
