//! Copies of the host's mounts that show a container plain ids.

use std::cell::RefCell;
use std::ffi::CString;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use isons_idmap::Printable;
use isons_relay::Relay;
use isons_sys::clone::User;
use isons_sys::mount::{Mount, Restrict};
use isons_sys::mount_table::{self, Entry, Position};
use isons_sys::{inside, remount};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sched::CloneFlags;
use rustix::fs::{AtFlags, FileType, OFlags, StatxFlags, statx};

use super::space::Space;
use super::{relay, takeover};
use crate::files::{DIRECTORY, open_below, open_path};
use crate::plan::{Flags, Target, shows_the_kernel};
use crate::process;
use crate::report::OTHER_RUNTIME;

/// For a file system's server to find a mount point.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Trees<'a> {
    pub(super) space: &'a Space,
    /// Whether each copy that is idmapped gets `nodev`.
    shuts_devices: bool,
    /// Started for the first mount that needs it.
    relay: RefCell<Option<Relay>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// crun works in it as the host's root, whom a relay would refuse.
    Root,
    Volume,
    /// A volume that the engine has made for this container or its pod.
    Scratch,
}

impl<'a> Trees<'a> {
    pub(super) fn new(space: &'a Space, shuts_devices: bool) -> Self {
        Self { space, shuts_devices, relay: RefCell::default() }
    }

    /// Attaches a copy of `source` on `target`, and returns the copy's root.
    pub(super) fn attach(&self, source: &Path, target: &OwnedFd, recursive: bool, role: Role) -> Result<Mount> {
        let opened = open_path(source)?;
        let whole = if recursive { Mount::bind_recursive(&opened) } else { Mount::bind(&opened) }?;
        if self.idmap(&whole)? {
            return Ok(whole.attach(target).map(|()| whole)?);
        }
        drop(whole);
        let table = mount_table::read()?;
        let id = Position::of(&opened)?.mount;
        let entry = table.iter().find(|entry| entry.id == id).context("its mount has gone")?;
        let top = match role {
            Role::Root => self.idmapped(source),
            _ => self.adapt(Mount::bind(&opened)?, source, entry, role),
        }?;
        top.attach(target)?;
        if recursive {
            self.attach_submounts(source, &top, table)?;
        }
        Ok(top)
    }

    /// An idmapped copy of one mount, or why there can be none.
    pub(super) fn idmapped(&self, source: &Path) -> Result<Mount> {
        let opened = open_path(source)?;
        let copy = Mount::bind(&opened)?;
        let shown = Printable::path(source);
        match copy.idmap(&self.space.namespace) {
            Err(error) if error.errno() == Errno::EINVAL => bail!(
                "{shown} is on {}, which has no idmapped mounts on this kernel; move it, or {OTHER_RUNTIME}",
                Printable::path(&mount_table::entry_of(&opened)?.fs_type)
            ),
            Err(error) if error.errno() == Errno::EPERM => {
                bail!("{shown} is on a mount that is idmapped already; {OTHER_RUNTIME}")
            }
            mapped => Ok(mapped.map(|()| copy)?),
        }
    }

    /// Opens `path` below a mount that is staged. Only processes inside can use a relayed one.
    pub(super) fn find_below(&self, top: impl AsFd, path: &Path) -> nix::Result<OwnedFd> {
        match open_below(&top, path, OFlags::PATH) {
            Err(rustix::io::Errno::ACCESS) => {
                let path = CString::new(path.as_os_str().as_bytes()).map_err(|_| Errno::EINVAL)?;
                inside::find_below(&self.space.namespace, top, &path)
            }
            opened => opened.map_err(isons_sys::to_nix),
        }
    }

    /// Nothing more is to be attached, but by crun. The relay now ends with its mounts.
    pub(super) fn close(&self, left_to_crun: &[Target]) {
        let Some(_relay) = self.relay.take() else { return };
        for target in left_to_crun {
            // That tells the relay of a mount point. crun reports one that it cannot find.
            if let Target::Within { top, path } = target {
                let _ = open_path(top).map(|top| self.find_below(top, path));
            }
        }
    }

    /// False if one of its file systems has no idmapped mounts, or one of its mounts is idmapped already.
    fn idmap(&self, copy: &Mount) -> Result<bool> {
        match copy.idmap(&self.space.namespace) {
            Err(error) if matches!(error.errno(), Errno::EINVAL | Errno::EPERM) => return Ok(false),
            mapped => mapped?,
        }
        if self.shuts_devices {
            copy.restrict(Restrict { no_dev: true, ..Restrict::default() })?;
        }
        Ok(true)
    }

    /// What the container gets for `copy`, which is of `source` on the one mount `entry`. No server is asked anything.
    fn adapt(&self, copy: Mount, source: &Path, entry: &Entry, role: Role) -> Result<Mount> {
        if self.idmap(&copy)? || shows_the_kernel(entry) {
            return Ok(copy);
        }
        // Before Linux 6.3. The file goes with the container, and nobody else reads its owner.
        if let Some((uid, gid)) = self.space.root().filter(|_| role == Role::Scratch && entry.fs_type == "tmpfs") {
            return Ok(nix::unistd::chown(source, Some(uid), Some(gid)).map(|()| copy)?);
        }
        // FUSE may refuse even this to the host's root.
        let mode = statx(&copy, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::TYPE);
        let kind = mode.map_or(FileType::Directory, |status| FileType::from_raw_mode(status.stx_mode.into()));
        if !kind.is_dir() && !kind.is_file() {
            // A socket or a FIFO would lose its other end in the relay. As it is, it works if it is open to anybody.
            return Ok(copy);
        }
        let mut started = self.relay.borrow_mut();
        let relay = started.take().map_or_else(|| relay::start(self.space), Ok);
        let mounted = relay.and_then(|relay| Ok(started.insert(relay).mount(copy, entry, kind.is_dir())?));
        mounted.with_context(|| {
            format!("cannot relay {}, which is on {}", Printable::path(source), Printable::path(&entry.fs_type))
        })
    }

    /// Attaches each mount that can be seen below `source` at its place below `top`. One that goes meanwhile is left out.
    fn attach_submounts(&self, source: &Path, top: &Mount, mut table: Vec<Entry>) -> Result<()> {
        let source = source.canonicalize()?;
        table.sort_by(|a, b| a.mount_point.cmp(&b.mount_point));
        let served: Vec<_> = table.iter().filter(|it| isons_relay::has_server(it)).map(|it| &it.mount_point).collect();
        let mut left_out = vec![Path::new(DIRECTORY)];
        for entry in &table {
            let point = &entry.mount_point;
            let Some(below) = point.strip_prefix(&source).ok().filter(|_| *point != source) else { continue };
            if left_out.iter().any(|above| point.starts_with(above)) || takeover::is_bar(entry) {
                continue;
            }
            if served.iter().any(|above| point != *above && point.starts_with(above)) {
                require_answer(point)?;
            }
            let opened = open_path(point).ok();
            let Some(opened) = opened.filter(|it| Position::of(it).is_ok_and(|seen| seen.mount == entry.id)) else {
                continue;
            };
            // It is unbindable, or has gone.
            let Ok(copy) = Mount::bind(opened) else {
                left_out.push(point);
                continue;
            };
            let made = self.adapt(copy, point, entry, Role::Volume)?;
            let attached = self.find_below(top, below).and_then(|it| made.attach(it).map_err(|error| error.errno()));
            if attached != Err(Errno::ENOENT) {
                attached.with_context(|| format!("cannot attach the mount on {}", Printable::path(point)))?;
            }
        }
        Ok(())
    }
}

/// The way to `point` leads through a file system whose server may be dead.
fn require_answer(point: &Path) -> Result<()> {
    let child = process::fork(User::Same, CloneFlags::empty(), || {
        // It must not keep the engine's pipes open if it is stuck.
        let _ = isons_sys::process::detach(&[]);
        open_path(point).is_err().into()
    })?;
    let has_ended = poll(&mut [PollFd::new(child.as_fd(), PollFlags::POLLIN)], PollTimeout::try_from(PATIENCE)?)? > 0;
    child.signal(nix::libc::SIGKILL)?;
    ensure!(
        has_ended,
        "the mount on {} lies in a file system whose server does not answer; `umount -l` takes that away",
        Printable::path(point)
    );
    Ok(child.wait().map(drop)?)
}

pub(super) fn set_flags(mount: impl AsFd, flags: &Flags) -> Result<()> {
    Ok(flags.sets().try_for_each(|(set, recursive)| remount::set_flags(&mount, set.flags, set.atime, recursive))?)
}
