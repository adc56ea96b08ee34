//! The sockets: our own, the one for systemd's userdb, and on request those of systemd's two services.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::ErrorKind;
use std::mem;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use isons_idmap::Printable;
use isons_sys::Call as _;
use nix::sys::socket::{getsockopt, sockopt};

use crate::{Error, SOCKET, userdb};

const LOCK: &str = "/run/isons/broker.lock";
const SYSTEMD: &str = "/run/systemd";

/// Where systemd-nsresourced and systemd-mountfsd listen, and then their aliases.
const SYSTEMD_PATHS: [&str; 5] = [
    "/run/systemd/io.systemd.NamespaceResource",
    "/run/systemd/io.systemd.MountFileSystem",
    "/run/systemd/userdb/io.systemd.NamespaceResource",
    "/run/varlink/registry/io.systemd.NamespaceResource",
    "/run/varlink/registry/io.systemd.MountFileSystem",
];

pub(crate) struct Sockets {
    wanted: Vec<PathBuf>,
    listeners: Vec<UnixListener>,
    /// Removed when the daemon stops. Those of a service manager stay.
    bound: Vec<PathBuf>,
    _lock: File,
}

impl Sockets {
    /// Makes sure that this is the only daemon. Nothing is bound yet.
    pub(crate) fn claim(serve_systemd_paths: bool) -> Result<Self, Error> {
        let lock = exclude_other_daemons()?;
        let systemd = Path::new(SYSTEMD);
        let mut wanted = Vec::new();
        if serve_systemd_paths {
            wanted.extend(SYSTEMD_PATHS.map(PathBuf::from));
            make_image_mount_point()?;
        }
        if systemd.is_dir() {
            wanted.push(systemd.join("userdb").join(userdb::SERVICE_NAME));
        }
        // Last, so that whoever waits for it finds the others too.
        wanted.push(SOCKET.into());
        Ok(Self { wanted, listeners: Vec::new(), bound: Vec::new(), _lock: lock })
    }

    /// Adopts the `activated` sockets, and binds the wanted paths that are not among them.
    pub(crate) fn listen(&mut self, activated: Vec<OwnedFd>) -> Result<(), Error> {
        for fd in activated {
            let listens = getsockopt(&fd, sockopt::AcceptConn) == Ok(true);
            let listener = UnixListener::from(fd);
            let address = listener.local_addr().ok().filter(|_| listens);
            let address = address.ok_or(Error::NotAListener)?;
            if address.as_pathname() == Some(SYSTEMD_PATHS[1].as_ref()) {
                make_image_mount_point()?;
            }
            self.wanted.retain(|path| Some(path.as_path()) != address.as_pathname());
            self.listeners.push(listener);
        }
        for path in mem::take(&mut self.wanted) {
            self.listeners.push(bind(&path)?);
            self.bound.push(path);
        }
        Ok(())
    }

    pub(crate) fn take_listeners(&mut self) -> Vec<UnixListener> {
        mem::take(&mut self.listeners)
    }
}

impl Drop for Sockets {
    fn drop(&mut self) {
        for path in &self.bound {
            // A socket that stays behind is replaced at the next start.
            let _ = fs::remove_file(path);
        }
    }
}

/// For as long as the returned file is open.
pub(crate) fn exclude_other_daemons() -> Result<File, Error> {
    make_parent(LOCK.as_ref())?;
    // Whoever can open the file can lock it, and so keep the daemon from starting.
    let lock = File::options().create(true).append(true).mode(0o600).open(LOCK);
    let lock = lock.to(format_args!("open {LOCK}"))?;
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => Err(Error::AlreadyRunning),
        locked => Ok(locked.map(|()| lock).map_err(std::io::Error::from).to(format_args!("lock {LOCK}"))?),
    }
}

/// systemd's clients mount images here, each in a mount namespace of its own. They cannot make it, and count
/// on the service to.
fn make_image_mount_point() -> isons_sys::Result<()> {
    let path = Path::new(SYSTEMD).join("dissect-root");
    make_parent(&path)?;
    match DirBuilder::new().mode(0o000).create(&path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        made => made.to(format_args!("make {}", path.display())),
    }
}

/// Replaces a socket that nobody listens on, or a link such as systemd leaves for an alias, and nothing else.
fn bind(path: &Path) -> Result<UnixListener, Error> {
    let shown = Printable::path(path);
    make_parent(path)?;
    if let Ok(existing) = fs::symlink_metadata(path) {
        let refused = |error: std::io::Error| error.kind() == ErrorKind::ConnectionRefused;
        let is_stale = existing.file_type().is_socket() && UnixStream::connect(path).is_err_and(refused);
        let is_alias = existing.is_symlink() && SYSTEMD_PATHS[2..].iter().any(|alias| path == Path::new(alias));
        if !is_stale && !is_alias {
            return Err(Error::SocketTaken(path.into()));
        }
    }
    // Under another name at first, so that no client finds it before it is open to all.
    let draft = path.with_file_name(".isons-broker");
    let _ = fs::remove_file(&draft);
    let listener = UnixListener::bind(&draft).to(format_args!("listen on {shown}"))?;
    fs::set_permissions(&draft, Permissions::from_mode(0o666))
        .and_then(|()| fs::rename(&draft, path))
        .to(format_args!("put {shown} in place"))?;
    Ok(listener)
}

/// Makes the directories above `path`, searchable by all whatever the umask.
fn make_parent(path: &Path) -> isons_sys::Result<()> {
    let Some(parent) = path.parent().filter(|parent| !parent.exists()) else {
        return Ok(());
    };
    make_parent(parent)?;
    DirBuilder::new()
        .mode(0o755)
        .create(parent)
        .and_then(|()| fs::set_permissions(parent, Permissions::from_mode(0o755)))
        .to(format_args!("make {}", Printable::path(parent)))
}
