//! Putting a view in the place of an engine's overlay, and putting that overlay back.
//!
//! Two overlays on one upper layer lose each other's writes. So the engine's goes before the container's comes, and a
//! tmpfs on its work directory, the bar, makes the kernel refuse another. The bar stays even if the view's helper is
//! killed. It holds a file with all that is needed to undo this, which the helper keeps locked.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use isons_idmap::Printable;
use isons_sys::inode::link_to;
use isons_sys::mount::{Mount, Restrict};
use isons_sys::mount_table::{self, Position};
use isons_sys::{remount, unless_missing};
use isons_view::Connection;
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};

use super::mount_namespace::{in_directory, within};
use super::trees::set_flags;
use crate::files::{make_directory, open_path, read_limited};
use crate::overlay::{EngineOverlay, Place};
use crate::plan::Flags;
use crate::process::wait_until;
use crate::store::Key;

/// How the source of each of our mounts begins.
const SOURCE_START: &str = "isons:";

/// How long a call of the engine's that is under way may hold up a start or a removal.
const PATIENCE: Duration = Duration::from_secs(10);

/// `mount` reads a page of options.
const MAX_OPTION_BYTES: usize = 4095;

/// A view that is in place and waits to be served.
pub(super) struct StandIn {
    pub(super) connection: Connection,
    /// Its first place, and that one's mount namespace.
    pub(super) path: PathBuf,
    pub(super) home: File,
    /// The bar's root, and the locked file in it.
    pub(super) bar: (Mount, File),
}

/// What the mount table shows as the source of the view and of the bar.
fn source(key: &Key) -> String {
    format!("{SOURCE_START}{}", key.name())
}

pub(super) fn begin(key: &Key, overlay: &EngineOverlay) -> Result<StandIn> {
    let (Some(first), Some(work)) = (overlay.places.first(), overlay.work()) else { bail!("it cannot be written") };
    let (connection, view) = Connection::new(&source(key))?;
    let (bar, file) = make_bar(key, overlay)?;
    spread(&bar, &bar_places(overlay, &work))?;

    // A copy that we cannot see could outlive the unmounts, and must then never write.
    let found = within(first.namespace, || {
        let top = open_path(&first.path)?;
        patiently(|| remount::set_read_only(&top, true).map_err(|error| error.errno()))?;
        Ok((Mount::bind(top)?, File::open("/proc/self/ns/mnt")?))
    })?;
    let (engines, home) = found.context("the engine's process has ended")?;
    for place in &overlay.places {
        within(place.namespace, || {
            if position(&place.path).is_some_and(|it| it.is_top && it.device == overlay.device) {
                patiently(|| umount2(&place.path, MntFlags::UMOUNT_NOFOLLOW))?;
                vacate(&place.path);
            }
            Ok(())
        })?;
    }
    spread(&view, &overlay.places)?;
    // Taking it apart takes a while, which the mount point should not spend empty.
    drop(engines);
    Ok(StandIn { connection, path: first.path.clone(), home, bar: (bar, file) })
}

/// Undoes as much as [`begin`] has done. `may_be_partial` if that, or an earlier call of this, may have been cut short.
pub(super) fn end(key: &Key, overlay: &EngineOverlay, may_be_partial: bool) -> Result<()> {
    let (Some(first), Some(work)) = (overlay.places.first(), overlay.work()) else { return Ok(()) };
    let find = || Ok((File::open(work.join(key.name())).ok(), position(&work).is_some_and(|it| it.is_top)));
    let (file, is_barred) = within(first.namespace, find)?.unwrap_or_default();
    // Then the engine has unmounted the view, and a later container may have the overlay by now.
    if file.is_none() && (is_barred || !may_be_partial) {
        return Ok(());
    }
    let mut vacant = Vec::new();
    let mut engines = None;
    for place in &overlay.places {
        within(place.namespace, || {
            let had_view = unmount_views(&place.path)?;
            match position(&place.path) {
                Some(found) if found.is_top && found.device == overlay.device && file.is_some() => {
                    let top = open_path(&place.path)?;
                    remount::set_read_only(&top, overlay.flags.iter().any(|flag| flag == "ro"))?;
                    engines = Some(Mount::bind(top)?);
                }
                Some(found) if found.is_top => {}
                _ if had_view || may_be_partial && work.exists() => {
                    vacate(&place.path);
                    vacant.push(place.clone());
                }
                _ => {}
            }
            Ok(())
        })?;
    }
    // The helper ends with the view, and the container's overlay with the helper. If a call of the engine's still
    // reads the view after this wait, it may finish.
    if let Some(file) = &file {
        wait_until(PATIENCE, || file.try_lock().is_ok());
    }
    for place in bar_places(overlay, &work) {
        within(place.namespace, || {
            while work.join(key.name()).exists() && umount2(&work, MntFlags::MNT_DETACH).is_ok() {}
            Ok(())
        })?;
    }
    let mount_again = |place: &Place| within(place.namespace, || mount_again(overlay, &work, &place.path));
    let engines = match (engines, vacant.first()) {
        (None, Some(place)) => mount_again(place).context("cannot mount the engine's overlay again")?,
        (engines, _) => engines,
    };
    engines.map_or(Ok(()), |engines| spread(&engines, &vacant))
}

/// The overlay of a container whose record is damaged, from its bar. Only the host's root can give a mount that source.
pub(super) fn recover(key: &Key) -> Option<EngineOverlay> {
    let bar = mount_table::read().ok()?.into_iter().find(|it| is_bar(it) && it.source == Some(source(key).into()))?;
    serde_json::from_slice(&read_limited(&bar.mount_point.join(key.name())).ok()?).ok()
}

pub(super) fn is_bar(mount: &mount_table::Entry) -> bool {
    mount.fs_type == "tmpfs"
        && mount.source.as_ref().is_some_and(|it| it.as_encoded_bytes().starts_with(SOURCE_START.as_bytes()))
}

/// With its file, locked.
fn make_bar(key: &Key, overlay: &EngineOverlay) -> Result<(Mount, File)> {
    let bar = Mount::new("tmpfs", &[&format!("source={}", source(key)), "mode=700"], Restrict::default())?;
    let path = Path::new(&link_to(&bar)).join(key.name());
    fs::write(&path, serde_json::to_vec(overlay)?)?;
    // Newer kernels then refuse an overlay before they look at its upper layer, and so warn of nothing.
    bar.restrict(Restrict { read_only: true, ..Restrict::default() })?;
    let file = File::open(path)?;
    file.lock()?;
    Ok((bar, file))
}

fn bar_places(overlay: &EngineOverlay, work: &Path) -> Vec<Place> {
    let mut places: Vec<_> = overlay.places.iter().map(|it| Place { path: work.to_owned(), ..it.clone() }).collect();
    places.dedup();
    places
}

fn position(path: &Path) -> Option<Position> {
    Position::of(open_path(path).ok()?).ok()
}

/// Attaches the detached `mount` at the first of `places`, and a copy at each other that propagation has not given one.
fn spread(mount: &Mount, places: &[Place]) -> Result<()> {
    let device = Position::of(mount)?.device;
    let mut copy = None;
    for (index, place) in places.iter().enumerate() {
        within(place.namespace, || {
            if position(&place.path).is_none() {
                make_directory(&place.path, 0o700)?;
            }
            let target = open_path(&place.path)?;
            if Position::of(&target)?.device != device {
                copy.as_ref().unwrap_or(mount).attach(target)?;
            }
            // A mount can be copied only in the namespace that it is in.
            if index + 1 < places.len() {
                copy = Some(Mount::bind(open_path(&place.path)?)?);
            }
            Ok(())
        })
        .with_context(|| format!("cannot mount on {}", Printable::path(&place.path)))?;
    }
    Ok(())
}

/// Removing a mount point unmounts what other namespaces have on it. Until it is made again, a call of the engine's
/// also fails there, where it would take an empty directory for the container's files.
fn vacate(mount_point: &Path) {
    // It stays if it has files of its own.
    let _ = fs::remove_dir(mount_point);
}

/// Returns whether there was one.
fn unmount_views(path: &Path) -> Result<bool> {
    let mut found = false;
    while let Ok(top) = open_path(path)
        && Position::of(&top)?.is_top
        && isons_view::is_view(&mount_table::entry_of(&top)?)
    {
        // The helper may take its disguise off at the same moment.
        match umount2(link_to(&top).as_str(), MntFlags::MNT_DETACH) {
            Ok(()) | Err(Errno::EINVAL) => found = true,
            Err(errno) => return Err(errno).context("cannot unmount the view"),
        }
    }
    Ok(found)
}

/// With the options as the engine gave them. Returns a detached copy.
fn mount_again(overlay: &EngineOverlay, work: &Path, path: &Path) -> Result<Mount> {
    forget_volatility(work)?;
    make_directory(path, 0o700)?;
    let text = overlay.layers.text();
    in_directory(&overlay.base, || -> Result<()> {
        if text.len() <= MAX_OPTION_BYTES {
            return Ok(mount(Some("overlay"), path, Some("overlay"), MsFlags::empty(), Some(text.as_str()))?);
        }
        let options = overlay.layers.one_by_one();
        let options: Vec<_> = options.iter().map(String::as_str).chain(["source=overlay"]).collect();
        Ok(Mount::new("overlay", &options, Restrict::default())?.attach(open_path(path)?)?)
    })??;
    let top = open_path(path)?;
    set_flags(&top, &Flags::of(overlay.flags.iter().map(String::as_str)))?;
    Ok(Mount::bind(top)?)
}

/// A volatile overlay leaves a mark that keeps it from being mounted again after a crash. There has been none.
pub(super) fn forget_volatility(work: &Path) -> std::io::Result<()> {
    unless_missing(fs::remove_dir_all(work.join("work/incompat"))).map(drop)
}

/// Repeats `attempt` for as long as the overlay is busy.
fn patiently(attempt: impl Fn() -> nix::Result<()>) -> Result<()> {
    let mut outcome = Ok(());
    let is_over = wait_until(PATIENCE, || {
        outcome = attempt();
        outcome != Err(Errno::EBUSY)
    });
    ensure!(
        is_over,
        "a process is using it, or it has mounts below it, and this kernel cannot share an overlay with a user \
         namespace; `fuser -m` names such processes"
    );
    Ok(outcome?)
}
