//! The process that stays with a container to serve its view. It ends when the view has been unmounted everywhere.

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use isons_idmap::Maps;
use isons_sys::channel::Channel;
use isons_sys::clone::User;
use isons_sys::inode::link_to;
use isons_sys::mount::Mount;
use isons_view::Post;
use nix::mount::{MntFlags, umount2};
use nix::sched::{CloneFlags, setns};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::podman_copy;
use super::takeover::StandIn;
use crate::crun::State;
use crate::files::{STAGE, STAGED_ROOT, open_path};
use crate::process;
use crate::store::Record;

/// The staged root must be the container's overlay, with nothing attached to it yet. With `is_podmans`, the helper
/// waits for the channel that is returned to close, and then attends to `podman cp`.
pub(super) fn start(stand_in: StandIn, record: &Record, is_podmans: bool) -> Result<Option<Channel>> {
    let tree = Mount::bind(open_path(STAGED_ROOT)?)?.into();
    let maps = record.maps.clone().context("an isolated namespace can have no view")?;
    let state = record.state();
    let (ours, theirs) = is_podmans.then(Channel::pair).transpose()?.unzip();
    // Nobody waits for it here: it outlives this process, whose parent or init then adopts it.
    let body = move || serve(stand_in, tree, maps, state, theirs).is_err().into();
    process::fork(User::Same, CloneFlags::empty(), body)?;
    Ok(ours)
}

fn serve(stand_in: StandIn, tree: OwnedFd, maps: Maps, state: State, creation: Option<Channel>) -> Result<()> {
    let StandIn { connection, path, home, bar: (bar, lock) } = stand_in;
    // Leaving the stage lets that go with its maker.
    setns(home, CloneFlags::CLONE_NEWNS)?;
    let kept = [connection.as_fd(), tree.as_fd(), bar.as_fd(), lock.as_fd()];
    isons_sys::process::detach(&Vec::from_iter(kept.into_iter().chain(creation.as_ref().map(AsFd::as_fd))))?;
    nix::sys::prctl::set_name(c"isons-view")?;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    isons_sys::heap::keep_small();
    if let Some(creation) = creation {
        let (state, maps, bar) = (state.clone(), maps.clone(), bar.as_fd().try_clone_to_owned()?);
        let attend = move || {
            creation.receive()?;
            state.init().map_or(Ok(()), |init| podman_copy::attend(init, &maps, bar))
        };
        std::thread::Builder::new().spawn(attend)?;
    }
    let served = connection.serve(tree, maps, Some(Post { path, empty: STAGE.into() }));
    // An engine whose `create` was killed unmounts the view, and may never call `delete`.
    if served.is_ok() && state.init().is_none() {
        umount2(link_to(&bar).as_str(), MntFlags::MNT_DETACH)?;
    }
    Ok(served?)
}
