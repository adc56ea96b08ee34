//! A place for mounts that crun can reach and the host never sees.
//!
//! Engines keep a container's files below directories that root inside may not search, so each is
//! attached here first.

use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use isons_idmap::Printable;
use isons_sys::channel::Channel;
use isons_sys::clone::User;
use isons_sys::mount::Mount;
use isons_sys::ns::UserNs;
use nix::fcntl::{OFlag, open};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::Mode;
use serde_json::Value;

use crate::process;
use crate::record::{DIRECTORY, make_directory};

/// A tmpfs in a mount namespace that ends with this process and its crun.
pub(crate) struct Stage(PathBuf);

impl Stage {
    /// Moves this process into a new mount namespace, which still receives the host's mounts.
    pub(crate) fn enter() -> Result<Self> {
        let (stage, none) = (Self(Path::new(DIRECTORY).join("stage")), None::<&str>);
        let enter = || -> Result<()> {
            make_directory(&stage.0, 0o711)?;
            unshare(CloneFlags::CLONE_NEWNS)?;
            mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_SLAVE, none)?;
            mount(Some("isons"), &stage.0, Some("tmpfs"), MsFlags::empty(), Some("mode=711"))?;
            Ok(make_directory(stage.mounts(), 0o711)?)
        };
        enter().context("cannot make a mount namespace for the container's mounts")?;
        Ok(stage)
    }

    fn mounts(&self) -> PathBuf {
        self.0.join("mounts")
    }

    /// Where the root file system goes.
    pub(super) fn root_point(&self) -> Result<PathBuf> {
        self.directory("root")
    }

    /// Where one of the config's mounts goes.
    pub(super) fn mount_point(&self, name: &str, is_directory: bool) -> Result<PathBuf> {
        let path = self.mounts().join(name);
        if is_directory { fs::create_dir(&path) } else { File::create_new(&path).map(drop) }?;
        Ok(path)
    }

    /// A directory that only the host's root can enter.
    pub(crate) fn directory(&self, name: &str) -> Result<PathBuf> {
        let path = self.0.join(name);
        make_directory(&path, 0o700)?;
        Ok(path)
    }

    /// Replaces the config's mounts by copies from which nobody can take `ro`, `nosuid`, `nodev` or `noexec`.
    ///
    /// The kernel locks those flags in a copy that is made for a less privileged mount namespace, and in
    /// copies of that. The child's user namespace has no map, so it takes no id from anybody.
    pub(super) fn lock_flags(&self) -> Result<()> {
        let lock = || -> Result<()> {
            let (ours, theirs) = Channel::pair()?;
            let child = process::fork(User::Classic, CloneFlags::CLONE_NEWNS, move || {
                let copy = open_path(&self.mounts()).and_then(|mounts| Ok(Mount::bind_recursive(mounts)?));
                copy.and_then(|copy| Ok(theirs.send(b"copy", &[copy.as_fd()])?)).is_err().into()
            })?;
            let copy = ours.receive()?.and_then(|(_, mut fds)| fds.pop());
            child.wait()?;
            Ok(Mount::from(copy.context("the mounts could not be copied")?).attach(open_path(&self.mounts())?)?)
        };
        lock().context("cannot lock the flags of the container's mounts")
    }

    /// A path by which crun can open `namespace`.
    pub(crate) fn show_namespace(&self, namespace: &UserNs) -> Result<PathBuf> {
        let path = self.0.join("user");
        Mount::bind(namespace)?.attach(File::create_new(&path)?)?;
        Ok(path)
    }

    /// Writes the config that crun is to read. Its environment may hold secrets.
    pub(crate) fn write_config(&self, config: &Value) -> Result<PathBuf> {
        let path = self.0.join("config.json");
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        std::io::Write::write_all(&mut file, &serde_json::to_vec(config)?).context("cannot write the edited config")?;
        Ok(path)
    }
}

pub(super) fn open_path(path: &Path) -> Result<OwnedFd> {
    open(path, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty())
        .with_context(|| format!("cannot open {}", Printable::path(path)))
}
