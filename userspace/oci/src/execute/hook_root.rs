//! The root on which the config's hooks change the container's tree.
//!
//! A hook takes the root from the bundle's config, where it is the engine's directory and not the staged one. It also
//! expects to write there even if the root is to be read-only, and ours is locked so by then. So hooks get a writable
//! mount of the root, with a copy of each of the container's mounts. Files that a hook makes there are the container's
//! at once, and the mounts that it makes are copied to the real root afterwards.

use std::fs::{self, File, Permissions};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use isons_sys::clone::User;
use isons_sys::mount::{Mount, Restrict};
use isons_sys::mount_table::{self, Position};
use isons_sys::ns::UserNs;
use isons_view::Connection;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, setns};
use nix::sys::stat::{Mode, umask};
use nix::unistd::Pid;
use rustix::fs::OFlags;

use super::mount_namespace::WayBack;
use super::podman_copy;
use crate::config::Config;
use crate::files::{STAGE, STAGED_ROOT, open_below, open_path};
use crate::process;

const HOOK_ROOT: &str = "/run/isons-oci/stage/hook-root";
/// The bundle's config with the hooks' root as its root.
const CONFIG: &str = "/run/isons-oci/stage/config-for-hooks.json";

/// On the stage, while the root is writable and has no volume yet.
pub(super) fn prepare() -> Result<()> {
    fs::create_dir(HOOK_ROOT)?;
    Ok(Mount::bind(open_path(STAGED_ROOT)?)?.attach(open_path(HOOK_ROOT)?)?)
}

/// The host's root has no id on an idmapped mount. So its hooks get a view of their root in the place of the engine's
/// directory, both on the stage, where they start, and in the container's mount namespace, which they may enter.
pub(super) fn show_root(init: Pid, bundle: &Path) -> Result<()> {
    let root = Config::read(bundle)?.root();
    let users = UserNs::of_process(init)?;
    let hook_root = in_container(init, || open().and_then(|()| open_path(HOOK_ROOT)))?;
    let (connection, view) = Connection::new("isons")?;
    // A server that shared the stage would keep its own view mounted.
    process::fork(User::Same, CloneFlags::CLONE_NEWNS, move || {
        podman_copy::serve(connection, hook_root, &users).is_err().into()
    })?;
    view.attach(open_path(&root)?)?;
    mount(None::<&str>, &root, None::<&str>, MsFlags::MS_SHARED, None::<&str>)?;
    let peer = Mount::bind(&view)?;
    in_container(init, || Ok(peer.attach(open_path(&root)?)?))
}

pub(super) fn hide_root(init: Pid, bundle: &Path) -> Result<()> {
    let root = Config::read(bundle)?.root().canonicalize()?;
    let view = Position::of(open_path(&root)?)?.device;
    in_container(init, || {
        let is_of_the_view = |it: &mount_table::Entry| it.device == view && it.mount_point != root;
        ensure!(!mount_table::read()?.iter().any(is_of_the_view), "a hook has mounted a part of the root again");
        copy_mounts(&root, STAGED_ROOT.as_ref())?;
        Ok(umount2(&root, MntFlags::MNT_DETACH)?)
    })?;
    Ok(umount2(&root, MntFlags::MNT_DETACH)?)
}

/// Lets root inside reach the bundle, which engines keep below closed directories, and find this root in its config.
/// All this lies in the container's mount namespace, outside its root, and goes when crun enters that.
pub(super) fn show_bundle(init: Pid, bundle: &Path) -> Result<()> {
    let mut config = Config::read(bundle)?;
    config.edited["root"]["path"] = HOOK_ROOT.into();
    fs::write(CONFIG, serde_json::to_vec(&config.edited)?)?;
    fs::set_permissions(CONFIG, Permissions::from_mode(0o644))?;

    // Where the bundle cannot be idmapped, a hook gets its config alone.
    let files = Mount::bind(open_path(bundle)?)?;
    let is_mapped = !Path::new(STAGE).starts_with(bundle) && files.idmap(&UserNs::of_process(init)?).is_ok();
    let is_closed = |directory: &&Path| fs::metadata(directory).is_ok_and(|it| it.mode() & 0o001 == 0);
    let closed = bundle.ancestors().filter(is_closed).last();
    let path = bundle.join("config.json");
    umask(Mode::from_bits_truncate(0o022));
    in_container(init, || {
        if let Some(closed) = closed {
            Mount::new("tmpfs", &["source=isons", "mode=755"], Restrict::default())?.attach(open_path(closed)?)?;
            fs::create_dir_all(bundle)?;
            File::create_new(&path)?;
        }
        if is_mapped {
            files.attach(open_path(bundle)?)?;
        }
        Ok(Mount::bind(open_path(CONFIG)?)?.attach(open_path(&path)?)?)
    })
}

/// In the container's mount namespace.
pub(super) fn open() -> Result<()> {
    copy_mounts(STAGED_ROOT.as_ref(), HOOK_ROOT.as_ref())
}

/// In the container's mount namespace.
pub(super) fn close() -> Result<()> {
    copy_mounts(HOOK_ROOT.as_ref(), STAGED_ROOT.as_ref())
}

fn in_container<T>(init: Pid, job: impl FnOnce() -> Result<T>) -> Result<T> {
    let _way_back = WayBack::here()?;
    setns(File::open(format!("/proc/{init}/ns/mnt"))?, CloneFlags::CLONE_NEWNS)?;
    job()
}

/// Gives `to` a copy of each mount that can be seen below `from`, unless it shows the same at that place.
fn copy_mounts(from: &Path, to: &Path) -> Result<()> {
    let table = mount_table::read()?;
    let mut places: Vec<_> = table.iter().filter_map(|entry| entry.mount_point.strip_prefix(from).ok()).collect();
    places.retain(|place| !place.as_os_str().is_empty());
    places.sort();
    let from = open_path(from)?;
    let to = open_path(to)?;
    for place in places {
        let Ok(source) = open_below(&from, place, OFlags::PATH) else { continue };
        let copy = || -> Result<()> {
            let target = open_below(&to, place, OFlags::PATH)?;
            if let Some(shown) = top_of_a_mount(&source)?
                && top_of_a_mount(&target)? != Some(shown)
            {
                let copy = Mount::bind_recursive(&source)?;
                copy.make_private()?;
                copy.attach(target)?;
            }
            Ok(())
        };
        copy().with_context(|| format!("cannot copy the mount /{} for a hook", Printable::path(place)))?;
    }
    Ok(())
}

/// Its file system and inode, if `file` is the root of a mount.
fn top_of_a_mount(file: &OwnedFd) -> Result<Option<(u64, u64)>> {
    let position = Position::of(file)?;
    Ok(position.is_top.then_some((position.device, position.inode)))
}
