//! The process that stays with a container to serve its view. It ends when the view has been unmounted everywhere.

use std::ffi::CStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};
use isons_idmap::Maps;
use isons_sys::clone::User;
use isons_sys::inode::link_to;
use isons_sys::mount::Mount;
use isons_view::Post;
use nix::mount::{MntFlags, umount2};
use nix::sched::{CloneFlags, setns};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::takeover::StandIn;
use crate::crun::State;
use crate::files::{STAGE, STAGED_ROOT, open_path};
use crate::process;
use crate::store::Record;

/// The staged root must be the container's overlay, with nothing attached to it yet.
pub(super) fn start(stand_in: StandIn, record: &Record) -> Result<()> {
    let tree = Mount::bind(open_path(STAGED_ROOT)?)?.into();
    let maps = record.maps.clone().context("an isolated namespace can have no view")?;
    let state = record.state();
    // Nobody waits for it here: it outlives this process, whose parent or init then adopts it.
    process::fork(User::Same, CloneFlags::empty(), move || serve(stand_in, tree, maps, &state).is_err().into())?;
    Ok(())
}

fn serve(stand_in: StandIn, tree: OwnedFd, maps: Maps, state: &State) -> Result<()> {
    let StandIn { connection, path, home, bar: (bar, lock) } = stand_in;
    // Leaving the stage lets that go with its maker.
    setns(home, CloneFlags::CLONE_NEWNS)?;
    settle_in(c"isons-view", &[connection.as_fd(), tree.as_fd(), bar.as_fd(), lock.as_fd()])?;
    connection.serve(tree, Some(maps), Some(Post { path, empty: STAGE.into() }))?;
    // An engine whose `create` was killed unmounts the view, and may never call `delete`.
    if state.init().is_none() {
        umount2(link_to(&bar).as_str(), MntFlags::MNT_DETACH)?;
    }
    Ok(())
}

/// Makes a forked child a helper called `name`, which has only the descriptors `kept`.
pub(super) fn settle_in(name: &CStr, kept: &[BorrowedFd<'_>]) -> Result<()> {
    isons_sys::process::detach(kept)?;
    nix::sys::prctl::set_name(name)?;
    // A view holds a descriptor for each file that the kernel remembers.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    isons_sys::heap::keep_small();
    Ok(())
}
