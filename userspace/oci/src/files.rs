//! The runtime's directory, and the ways of opening files that every layer needs.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use isons_idmap::Printable;
use rustix::fs::{MemfdFlags, Mode, OFlags, ResolveFlags};

/// Not below /run/isons, whose mode is not ours to set: root inside must be able to search this.
pub(crate) const DIRECTORY: &str = "/run/isons-oci";

/// Empty on the host. While a container is made, the runtime's own mount namespace has a tmpfs here, since engines
/// keep a container's files below directories that root inside may not search.
pub(crate) const STAGE: &str = "/run/isons-oci/stage";
/// The container's root, with the volumes that can be attached before crun starts.
pub(crate) const STAGED_ROOT: &str = "/run/isons-oci/stage/root";
/// What crun is to attach itself, because it lies on a file system that crun makes.
pub(crate) const STAGED_MOUNTS: &str = "/run/isons-oci/stage/mounts";
pub(crate) const STAGED_USER_NAMESPACE: &str = "/run/isons-oci/stage/user";

pub(crate) const CGROUPS: &str = "/sys/fs/cgroup";

/// An engine's config has some 20 KiB, and the kernel takes 6 MiB of arguments and environment.
const MAX_MIB: u64 = 16;

/// Reads a regular file. Opening a FIFO would otherwise wait for a writer.
pub(crate) fn read_limited(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    if metadata.len() > MAX_MIB << 20 {
        return Err(io::Error::other(format!("it is larger than the limit of {MAX_MIB} MiB")));
    }
    let mut bytes = Vec::with_capacity(metadata.len() as usize + 1);
    file.take(MAX_MIB << 20).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Whatever the umask, and even if an earlier call was killed between the two steps.
pub(crate) fn make_directory(path: impl AsRef<Path>, mode: u32) -> io::Result<()> {
    match fs::create_dir(&path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => fs::set_permissions(path, Permissions::from_mode(mode)),
    }
}

/// A file with `contents`, and the path by which a program that replaces this one can read it.
pub(crate) fn in_memory(contents: &serde_json::Value) -> Result<(File, String)> {
    let mut file = File::from(rustix::fs::memfd_create("isons-oci", MemfdFlags::empty())?);
    file.write_all(&serde_json::to_vec(contents)?)?;
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    Ok((file, path))
}

pub(crate) fn open_path(path: impl AsRef<Path>) -> Result<OwnedFd> {
    let path = path.as_ref();
    rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
        .with_context(|| format!("cannot open {}", Printable::path(path)))
}

/// Opens `path` in a tree that a container controls. No symlink is followed, and an empty path is the tree itself.
pub(crate) fn open_below(tree: impl AsFd, path: &Path, flags: OFlags) -> rustix::io::Result<OwnedFd> {
    if path.as_os_str().is_empty() && flags.contains(OFlags::PATH) {
        return rustix::io::fcntl_dupfd_cloexec(tree, 0);
    }
    let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
    rustix::fs::openat2(tree, path, flags | OFlags::CLOEXEC, Mode::empty(), resolve)
}
