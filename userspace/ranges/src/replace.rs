//! Replacing a file so that a crash or a full disk leaves the old contents or the new.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, fsetxattr, getxattr};

use crate::Result;
use crate::error::OnFile;

/// Gives the file at `path` new contents, whole or not at all. It keeps its owner and mode, a symlink stays a
/// symlink, and missing directories are made.
pub fn replace_file(path: &Path, contents: &[u8]) -> Result<()> {
    let target = crate::Host::new(None)?.resolve(std::path::absolute(path).on("find", path)?)?;
    if fs::metadata(&target).is_ok_and(|found| !found.is_file()) {
        return Err(io::Error::other("it is not a regular file")).on("replace", path);
    }
    let directory = target.parent().unwrap_or(Path::new("/"));
    let lock = fs::create_dir_all(directory).and_then(|()| File::open(directory)).on("open", directory)?;
    lock.lock().on("lock", directory)?;
    Staged::write(target.clone(), contents, &target)?.commit()
}

/// New contents that are on disk beside their file, and have not yet replaced it.
pub(crate) struct Staged {
    target: PathBuf,
    temporary: PathBuf,
}

impl Staged {
    /// Writes `TARGET+`, with the owner, mode, ACL and SELinux label of `model` if that exists.
    /// The caller holds a lock, so the name is free, or left over from a crash.
    pub(crate) fn write(target: PathBuf, contents: &[u8], model: &Path) -> Result<Self> {
        let staged = Self { temporary: with_suffix(&target, "+"), target };
        let written = create_afresh(&staged.temporary).and_then(|mut file| {
            file.write_all(contents)?;
            copy_access(model, &file)?;
            file.sync_all()
        });
        written.on("write", &staged.temporary)?;
        Ok(staged)
    }

    pub(crate) fn commit(self) -> Result<()> {
        fs::rename(&self.temporary, &self.target).on("replace", &self.target)?;
        let directory = self.target.parent().unwrap_or(Path::new("/"));
        let synced = File::open(directory).and_then(|directory| directory.sync_all());
        synced.on("sync", directory)
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        // After a commit there is nothing to remove.
        let _ = fs::remove_file(&self.temporary);
    }
}

pub(crate) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

/// A new private file, never one reached through a link that someone left at `path`.
pub(crate) fn create_afresh(path: &Path) -> io::Result<File> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => {
            let mut options = File::options();
            options.write(true).create_new(true).mode(0o600).open(path)
        }
    }
}

fn copy_access(model: &Path, file: &File) -> io::Result<()> {
    let old = match fs::metadata(model) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return file.set_permissions(Permissions::from_mode(0o644));
        }
        old => old?,
    };
    let new = file.metadata()?;
    if (old.uid(), old.gid()) != (new.uid(), new.gid()) {
        fchown(file, Some(old.uid()), Some(old.gid()))?;
    }
    file.set_permissions(old.permissions())?;
    let mut value = vec![0; isons_sys::inode::ACL_MAX];
    for name in ["system.posix_acl_access", "security.selinux"] {
        if let Ok(length) = getxattr(model, name, &mut value[..]) {
            match fsetxattr(file, name, &value[..length], XattrFlags::empty()) {
                // A file system mounted with one label for all reports it, and stores none.
                Ok(()) | Err(rustix::io::Errno::NOTSUP) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
    }
    Ok(())
}
