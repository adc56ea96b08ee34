//! Preparing paths in a tree that the container's image or volume controls.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use super::flags::Flags;
use super::stage::open_path;
use crate::config::Config;

/// As many as the kernel follows.
const MAX_SYMLINKS: u8 = 40;

/// Where a running program keeps its libraries open.
const LIBRARIES: [&str; 4] = ["/lib", "/lib64", "/usr/lib", "/usr/local/lib"];

/// Makes the mount points that lie in a read-only root or volume.
///
/// crun would make them and only then set the flag, but ours is locked before it starts. Where one
/// cannot be made, crun says so when it needs it.
pub(super) fn make_in_read_only(config: &Config) -> Result<()> {
    let spec = &config.spec;
    let mounts = spec.mounts.iter().enumerate().map(|(index, mount)| {
        let is_file = mount.is_bind() && !config.bundle.join(&mount.source).is_dir();
        (&spec.mounts[..index], &mount.destination, is_file)
    });
    for (earlier, path, is_file) in mounts.chain([(&spec.mounts[..], &spec.process.cwd, false)]) {
        let (tree, path) = match earlier.iter().rfind(|above| path.starts_with(&above.destination)) {
            None if spec.root.readonly => (config.root(), path.as_path()),
            Some(above) if above.is_bind() && Flags::of(above.options.iter().map(String::as_str)).is_read_only() => {
                (config.bundle.join(&above.source), path.strip_prefix(&above.destination)?)
            }
            _ => continue,
        };
        let _ = open_path(&tree).map(|tree| make(&tree, path, is_file, MAX_SYMLINKS));
    }
    Ok(())
}

/// Opens `path` as a process whose root is `tree` would.
fn open_in(tree: &OwnedFd, path: &Path) -> rustix::io::Result<OwnedFd> {
    let (path, flags) = (Path::new("/").join(path), OFlags::PATH | OFlags::CLOEXEC);
    let open = || fs::openat2(tree, &path, flags, Mode::empty(), ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS);
    // A rename or a mount anywhere on the host can make the kernel ask for another try.
    std::iter::repeat_with(open)
        .take(100)
        .find(|opened| !matches!(opened, Err(Errno::AGAIN)))
        .unwrap_or(Err(Errno::AGAIN))
}

/// Makes `path` with its parents, or the target of a link that is there.
fn make(tree: &OwnedFd, path: &Path, is_file: bool, links: u8) -> rustix::io::Result<OwnedFd> {
    let (Err(Errno::NOENT), Some(above), Some(name)) = (open_in(tree, path), path.parent(), path.file_name()) else {
        return open_in(tree, path);
    };
    let directory = make(tree, above, false, links)?;
    let mode = Mode::from_raw_mode(0o755);
    match fs::readlinkat(&directory, name, Vec::new()) {
        Ok(target) => {
            let target = above.join(OsString::from_vec(target.into_bytes()));
            make(tree, &target, is_file, links.checked_sub(1).ok_or(Errno::LOOP)?)?;
        }
        Err(_) if is_file => fs::mknodat(&directory, name, FileType::RegularFile, mode, 0)?,
        Err(_) => {
            // Root inside must be able to search it, whatever the engine's umask.
            let umask = nix::sys::stat::umask(nix::sys::stat::Mode::empty());
            let made = fs::mkdirat(&directory, name, mode);
            nix::sys::stat::umask(umask);
            made?;
        }
    }
    open_in(tree, path)
}

/// Copies up the directories that a running container is likely to keep in use.
///
/// An overlay cannot forget a directory in use. If that was then in the lower layers only, it would
/// never see what `docker cp` puts there through the engine's overlay.
pub(super) fn copy_up_busy_directories(config: &Config) {
    let Ok(root) = open_path(&config.root()) else { return };
    let process = &config.spec.process;
    let programs =
        process.env.iter().filter_map(|variable| variable.strip_prefix("PATH=")).flat_map(|it| it.split(':'));
    let mut paths: Vec<PathBuf> = programs.chain(LIBRARIES).map(PathBuf::from).collect();
    paths.push(process.cwd.clone());
    paths.extend(config.spec.mounts.iter().filter_map(|mount| Some(mount.destination.parent()?.to_owned())));
    paths.sort();
    paths.dedup();
    for path in paths {
        // With the slash, only a directory opens. Changing nothing is enough to copy it up.
        let _ = open_in(&root, &path.join("")).and_then(|it| fs::chownat(it, "", None, None, AtFlags::EMPTY_PATH));
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn no_link_leads_a_mount_point_out_of_its_tree() {
        let outer = tempfile::tempdir().unwrap();
        let tree = outer.path().join("tree");
        std::fs::create_dir_all(tree.join("etc")).unwrap();
        symlink("../../run/stub.conf", tree.join("etc/resolv.conf")).unwrap();
        symlink("loop", tree.join("loop")).unwrap();
        let opened = open_path(&tree).unwrap();
        make(&opened, "/etc/resolv.conf".as_ref(), true, MAX_SYMLINKS).unwrap();
        assert!(tree.join("run/stub.conf").is_file() && !outer.path().join("run").exists());
        assert_eq!(make(&opened, "/loop/x".as_ref(), false, MAX_SYMLINKS).unwrap_err(), Errno::LOOP);
    }
}
