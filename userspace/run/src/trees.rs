//! The supervisor's half of `--rootfs`, `--image` and `--bind`: mounts that fit the namespace.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use isons_idmap::{BLOCK, FOREIGN, Id};
use isons_sys::clone::User;
use isons_sys::mount::{Mount, Restrict};
use isons_sys::ns::UserNs;
use isons_sys::{Call, exposure, in_child, process};
use nix::fcntl::{OFlag, open};
use nix::sched::CloneFlags;
use nix::sys::stat::{Mode, fstat};
use nix::sys::statvfs::{FsFlags, fstatvfs};
use nix::unistd::geteuid;

use crate::error::{Error, Explain, Result};
use crate::identity::{self, Space};
use crate::protocol::{Process, from_helper};
use crate::{Host, Root, Spec, submounts};

/// Makes the mounts for one namespace.
pub(crate) struct Trees<'a> {
    spec: &'a Spec,
    space: &'a Space,
    /// By the owner that they turn into root. The guard would refuse a second one with the same map.
    idmaps: HashMap<(u32, u32), UserNs>,
}

impl<'a> Trees<'a> {
    pub(crate) fn new(spec: &'a Spec, space: &'a Space) -> Self {
        Self { spec, space, idmaps: HashMap::new() }
    }

    /// `None` if the child is to make a plain bind mount itself.
    pub(crate) fn root(&mut self, root: &Root, host: &mut Host<'_>) -> Result<Option<Mount>> {
        match root {
            Root::Directory(path) => self.directory(path, "/".as_ref(), false, host),
            Root::Image(path) => self.image(path, host).map(Some).about(path),
        }
    }

    /// `None` if the child is to make a plain bind mount itself.
    pub(crate) fn directory(
        &mut self,
        path: &Path,
        target: &Path,
        read_only: bool,
        host: &mut Host<'_>,
    ) -> Result<Option<Mount>> {
        let mount = open_directory(path).and_then(|directory| self.fit(directory, read_only, host)).about(path)?;
        // The child's plain bind mount takes those below it along.
        if let Some(warning) = mount.as_ref().and_then(|_| submounts::warning(self.spec, path, target)) {
            (host.warn)(&warning);
        }
        Ok(mount)
    }

    fn image(&self, path: &Path, host: &mut Host<'_>) -> Result<Mount> {
        // Without O_NONBLOCK, a FIFO would hang here.
        let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
        let image = open(path, flags, Mode::empty()).to("open the image")?;
        host.broker("--image")?.mount_image(&self.space.namespace, image.as_fd()).map_err(Error::Broker)
    }

    fn fit(&mut self, directory: OwnedFd, read_only: bool, host: &mut Host<'_>) -> Result<Option<Mount>> {
        let stat = fstat(&directory).to("read the directory's owner")?;
        let maps = self.space.maps.as_ref();
        let fits = maps.is_some_and(|maps| maps.uid.to_inside(Id::new(stat.st_uid)).is_some());
        if !geteuid().is_root() {
            if fits {
                return Ok(None);
            }
            return host
                .broker("mapping a directory for an ordinary user")?
                .mount_directory(&self.space.namespace, directory.as_fd(), read_only)
                .map(Some)
                .map_err(Error::Broker);
        }
        if stat.st_uid == 0 && !read_only && !self.spec.allow_setuid && is_exposed(&directory)? {
            return Err(Error::Exposed);
        }
        let mount = Mount::bind(&directory)?;
        if !fits {
            mount.idmap(self.idmap((stat.st_uid, stat.st_gid))?).help(
                "its file system must support idmapped mounts, and its mount must not be one \
                 already; `isons shift` can re-own a tree to a range instead",
            )?;
        }
        mount.make_private()?;
        mount.restrict(restrictions(read_only))?;
        // Root inside could otherwise lift `nodev` or `ro` from a mount that it attached itself.
        Ok(Some(in_child::seal(mount)?))
    }

    /// The namespace whose maps turn a tree with this owner into one that root inside owns.
    fn idmap(&mut self, owner: (u32, u32)) -> Result<&UserNs> {
        let (owner, count) = match owner.0 {
            0 => return Ok(&self.space.namespace),
            uid if FOREIGN.contains(&uid) => ((FOREIGN.start, FOREIGN.start), BLOCK),
            _ => (owner, 1),
        };
        Ok(match self.idmaps.entry(owner) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(nested(self.space, owner, count)?),
        })
    }
}

/// Whether a set-uid file can be made in `directory` that other users could run.
fn is_exposed(directory: &OwnedFd) -> Result<bool> {
    let is_read_only = fstatvfs(directory).to("look at its mount")?.flags().contains(FsFlags::ST_RDONLY);
    Ok(!is_read_only && exposure::exposes_set_id_files(directory)?)
}

/// A namespace below `space` that exists only to lend its maps to a mount.
fn nested(space: &Space, owner: (u32, u32), count: u32) -> Result<UserNs> {
    // An isolated namespace has every id, whatever it maps.
    let is_isolated = space.namespace.is_isolated()?;
    let maps = identity::rebased(space.maps.as_ref().filter(|_| !is_isolated), owner, count)?;
    let fd = from_helper(CloneFlags::empty(), || {
        space.join_as_root()?;
        // A copy of this process would leave its files in /proc to the host's root, and making it
        // dumpable would show our memory to the namespace's owner. So the holder is a new program.
        let (input, mut to_holder) = io::pipe().to("make a pipe")?;
        let (mut from_holder, output) = io::pipe().to("make a pipe")?;
        to_holder.write_all(&[0]).to("write to a pipe")?;
        let (holder, link) = Process::spawn(User::Classic, CloneFlags::empty(), |_| {
            process::close_others_on_exec()?;
            Ok(Err(Command::new("/bin/cat").env_clear().stdin(input).stdout(output).exec()).to("run /bin/cat")?)
        })?;
        link.receive()?;
        // The link closes early in `execve`, while those files are still root's. The echo comes after it.
        from_holder.read_exact(&mut [0]).to("wait for /bin/cat")?;
        identity::write_maps(holder.child().pid(), &maps)?;
        Ok(UserNs::of_process(holder.child().pid())?)
    })?;
    Ok(UserNs::from_fd(fd)?)
}

/// A device node in a tree would be root's inside, whatever device it names.
pub(crate) fn restrictions(read_only: bool) -> Restrict {
    Restrict { read_only, no_dev: true, ..Restrict::default() }
}

pub(crate) fn open_directory(path: &Path) -> Result<OwnedFd> {
    let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
    Ok(open(path, flags, Mode::empty()).to("open the directory")?)
}
