//! Where each path of a config leads, once the mounts before it are in place.
//!
//! An image or a volume may hold any symlink, so each is followed here, by hand and within the container's root.

use std::ffi::OsString;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use rustix::fs::{FileType, OFlags};

use super::devices;
use crate::config::{self, Config};
use crate::files::{open_below, open_path};

/// As many as the kernel follows.
const MAX_SYMLINKS: usize = 40;

/// Each list is in the order of the config's.
#[derive(Debug, Default)]
pub(crate) struct Paths {
    pub(crate) mounts: Vec<(Spot, Source)>,
    pub(crate) cwd: Spot,
    pub(crate) masked: Vec<Spot>,
    pub(crate) read_only: Vec<Spot>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Spot {
    /// From the container's root, with no symlink, `.` or `..` in it.
    pub(crate) path: PathBuf,
    pub(crate) found: Found,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Found {
    /// Nothing, or it lies on a file system that has yet to be made.
    #[default]
    Nothing,
    Directory,
    Other,
}

/// What a mount's source is on the host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    /// The mount is no bind.
    None,
    Directory,
    File,
    /// A node that a copy could stand in for.
    Device(config::Device),
    /// A symlink with this target, which the config asks to be copied.
    Link(PathBuf),
}

/// The mounts so far, each with its files if it has any yet.
pub(super) struct Trees(Vec<(PathBuf, Option<OwnedFd>)>);

pub(super) fn resolve(config: &Config, root: OwnedFd) -> Result<(Paths, Trees)> {
    let spec = &config.spec;
    let mut trees = Trees(vec![("/".into(), Some(root))]);
    let mut mounts = Vec::new();
    for mount in &spec.mounts {
        let added = trees.add(mount, &config.bundle.join(&mount.source));
        let shown = Printable::path(&mount.destination);
        mounts.push(added.with_context(|| format!("cannot give the container its mount {shown}"))?);
    }
    let each = |paths: &[PathBuf]| paths.iter().map(|path| trees.resolve(path)).collect::<Result<Vec<_>>>();
    let paths = Paths {
        mounts,
        cwd: trees.resolve(&spec.process.cwd)?,
        masked: each(&spec.linux.masked_paths)?,
        read_only: each(&spec.linux.readonly_paths)?,
    };
    Ok((paths, trees))
}

impl Trees {
    /// What the container will have at `path`, opened with `O_PATH`.
    pub(super) fn find(&self, path: &Path) -> Option<OwnedFd> {
        self.open(&self.resolve(path).ok()?.path)
    }

    pub(super) fn volumes(&self) -> impl Iterator<Item = &OwnedFd> {
        self.0.iter().skip(1).filter_map(|(_, files)| files.as_ref())
    }

    fn add(&mut self, mount: &config::Mount, source: &Path) -> Result<(Spot, Source)> {
        if let Some(name) = mount.destination.file_name()
            && mount.has("copy-symlink")
            && let Ok(target) = fs::read_link(source)
        {
            let above = self.resolve(mount.destination.parent().unwrap_or(Path::new("/")))?;
            return Ok((Spot { path: above.path.join(name), found: Found::Nothing }, Source::Link(target)));
        }
        let spot = self.resolve(&mount.destination)?;
        let files = mount.is_bind().then(|| open_path(source)).transpose();
        let files = files.map_err(|error| anyhow::anyhow!("{}", error.root_cause()));
        let files = files.with_context(|| format!("cannot find {}", Printable::path(source)))?;
        let source = match files.as_ref().map(kind).transpose()? {
            None => Source::None,
            Some(FileType::Directory) => Source::Directory,
            Some(_) => {
                let device = files.as_ref().and_then(|file| devices::describe(file, &spot.path));
                device.map_or(Source::File, Source::Device)
            }
        };
        self.0.push((spot.path.clone(), files));
        Ok((spot, source))
    }

    fn resolve(&self, path: &Path) -> Result<Spot> {
        let top = || Spot { path: "/".into(), found: Found::Directory };
        let mut spot = top();
        let mut rest = path.to_owned();
        let mut links = 0;
        loop {
            let mut components = rest.components();
            let Some(component) = components.next() else { return Ok(spot) };
            let mut after = components.as_path().to_owned();
            match component {
                Component::RootDir => {
                    (spot, rest) = (top(), after);
                    continue;
                }
                Component::ParentDir => drop(spot.path.pop()),
                Component::CurDir | Component::Prefix(_) => {}
                Component::Normal(name) => spot.path.push(name),
            }
            let file = self.open(&spot.path);
            spot.found = match (&file, file.as_ref().map(kind).transpose()?) {
                (Some(link), Some(FileType::Symlink)) => {
                    links += 1;
                    ensure!(links <= MAX_SYMLINKS, "{} leads through too many symlinks", Printable::path(path));
                    let target = rustix::fs::readlinkat(link, "", Vec::new())?;
                    after = PathBuf::from(OsString::from_vec(target.into_bytes())).join(after);
                    spot.path.pop();
                    Found::Directory
                }
                (_, Some(FileType::Directory)) => Found::Directory,
                (_, Some(_)) => Found::Other,
                (_, None) => Found::Nothing,
            };
            rest = after;
        }
    }

    fn open(&self, path: &Path) -> Option<OwnedFd> {
        let (top, files) = self.0.iter().rfind(|(top, _)| path.starts_with(top))?;
        open_below(files.as_ref()?, path.strip_prefix(top).ok()?, OFlags::PATH | OFlags::NOFOLLOW).ok()
    }
}

fn kind(file: &OwnedFd) -> Result<FileType> {
    Ok(FileType::from_raw_mode(rustix::fs::fstat(file)?.st_mode))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_link_is_followed_within_the_root_and_through_earlier_mounts() {
        let home = tempfile::tempdir().unwrap();
        let [root, volume] = ["root", "volume"].map(|name| home.path().join(name));
        fs::create_dir_all(root.join("var")).unwrap();
        fs::create_dir_all(volume.join("inner")).unwrap();
        symlink("../../../run", root.join("var/run")).unwrap();
        symlink("loop", root.join("loop")).unwrap();
        symlink("/data/inner", volume.join("link")).unwrap();
        let [root, volume] = [root, volume].map(|path| open_path(path).ok());
        let trees = Trees(vec![("/".into(), root), ("/run".into(), None), ("/data".into(), volume)]);

        let spot = |path: &str, found| Spot { path: path.into(), found };
        assert_eq!(trees.resolve("/var/run/a".as_ref()).unwrap(), spot("/run/a", Found::Nothing));
        assert_eq!(trees.resolve("data/link".as_ref()).unwrap(), spot("/data/inner", Found::Directory));
        assert_eq!(trees.resolve("/data/link/../../../var/".as_ref()).unwrap(), spot("/var", Found::Directory));
        assert!(trees.resolve("/loop/x".as_ref()).unwrap_err().to_string().contains("too many symlinks"));
    }
}
