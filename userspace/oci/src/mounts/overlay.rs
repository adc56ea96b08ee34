//! A second overlay over idmapped copies of the engine's layers, for kernels that cannot idmap the first.
//!
//! Both write plain ids to the same upper layer, but each caches the names that it has looked up and
//! hears nothing of the other's changes. So both are made to forget them whenever the engine calls us.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use isons_idmap::Printable;
use isons_sys::fs_ids::with_fs_ids;
use isons_sys::mount::Mount;
use isons_sys::ns::UserNs;
use isons_sys::{remount, unless_missing};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sys::statfs::{OVERLAYFS_SUPER_MAGIC, fstatfs};
use nix::unistd::{chdir, fchdir};
use serde::{Deserialize, Serialize};

use super::flags::{self, Flags};
use super::stage::{Stage, open_path};
use super::{idmap, points};
use crate::config::Config;
use crate::process::Process;
use crate::record::make_directory;
use crate::space::Space;

/// Ours lies in the engine's work directory, so that it goes with the container's layer at the latest.
const WORK: &str = "isons";

/// What must be remembered of a second overlay.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SecondOverlay {
    /// Where the engine has the first, and its device number.
    first: (PathBuf, u64),
    work: PathBuf,
    /// Tells it from one that a later container has made at the same place.
    owner: String,
}

impl SecondOverlay {
    /// Makes each overlay see what was changed through the other. One that has gone needs no telling.
    pub(crate) fn refresh(&self, init: Option<Process>) {
        let (first, device) = &self.first;
        let first = fs::metadata(first).is_ok_and(|it| it.dev() == *device).then(|| first.clone());
        for root in first.into_iter().chain(init.map(|init| format!("/proc/{}/root", init.pid()).into())) {
            let _ = open_path(&root).map(|root| is_overlay_fd(&root).then(|| remount::forget_cached_names(root)));
        }
    }

    pub(crate) fn remove(&self) -> Result<()> {
        // A build goes on using its mount after each step's container.
        self.refresh(None);
        let remove = || {
            unless_missing(fs::remove_dir_all(self.work.join(&self.owner)))?;
            match fs::remove_dir(&self.work) {
                Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => Ok(()),
                removed => unless_missing(removed).map(drop),
            }
        };
        remove().with_context(|| format!("cannot remove {}", Printable::path(&self.work)))
    }
}

fn is_overlay_fd(file: &OwnedFd) -> bool {
    fstatfs(file).is_ok_and(|it| it.filesystem_type() == OVERLAYFS_SUPER_MAGIC)
}

pub(super) fn is_overlay(path: &Path) -> Result<bool> {
    open_path(path).map(|file| is_overlay_fd(&file))
}

/// Whether `root` is on an overlay that this kernel cannot idmap.
pub(crate) fn needs_second_overlay(root: &Path, namespace: &UserNs) -> Result<bool> {
    let root = open_path(root).context("cannot give the container its root file system")?;
    Ok(is_overlay_fd(&root) && Mount::bind(root)?.idmap(namespace).is_err_and(|error| error.errno() == Errno::EINVAL))
}

/// Mounts the layers of the config's root again at `target`, for `space`.
pub(super) fn mount_second(
    stage: &Stage,
    config: &Config,
    target: &Path,
    space: &Space,
    announce: impl FnOnce(&SecondOverlay) -> Result<()>,
) -> Result<()> {
    let first = config.root();
    let entry = idmap::entry_of(&first)?;
    ensure!(
        entry.root == Path::new("/") && entry.mount_point == first.canonicalize()?,
        "it is a directory within an overlay, which has no idmapped mounts on this kernel"
    );
    let (uid, gid) = space.root().context("this kernel cannot idmap an overlay to an isolated namespace")?;
    let layers = Layers::parse(&entry.options)?.located(&entry.mount_point)?;
    let mut directories = layers.lower.clone();
    if let (Some(upper), Some(work)) = (&layers.upper, &layers.work) {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
        let (boot, device) = (boot.trim(), fs::metadata(&first)?.dev());
        let owner = format!("{boot}.{}", space.namespace.inode()) + &format!(".{}", std::process::id());
        let second = SecondOverlay { first: (first.clone(), device), work: work.join(WORK), owner };
        announce(&second)?;
        make_work_directory(&second, boot).context("cannot make a work directory")?;
        points::copy_up_busy_directories(config);
        second.refresh(None);
        directories.extend([upper.clone(), second.work.join(&second.owner)]);
    }

    // The options must fit in a page, so each directory goes by the number of a descriptor.
    let opened = open_idmapped(stage, &directories, space)?;
    let numbers: Vec<_> = opened.iter().map(|directory| directory.as_raw_fd().to_string()).collect();
    let (lower, writable) = numbers.split_at(layers.lower.len());
    let mut options = OsString::from(format!("lowerdir={},index=off,nfs_export=off", lower.join(":")));
    if let [upper, work] = writable {
        options.push(format!(",upperdir={upper},workdir={work}"));
    }
    for option in &layers.other {
        options.extend([OsStr::new(","), option]);
    }
    let here = open_path(".".as_ref())?;
    chdir("/proc/self/fd")?;
    // The overlay works on its layers with its mounter's credentials. Those need the host's capabilities
    // for `trusted.` attributes, and ids that the layers' map has.
    let mount = || mount(Some("overlay"), target, Some("overlay"), MsFlags::empty(), Some(options.as_os_str()));
    let mounted = with_fs_ids(uid, gid, mount);
    fchdir(here)?;
    mounted?.context("cannot mount its layers for the container; the kernel's log says why")?;
    Flags::of(flags::present(&first)?).apply(target)
}

/// Also removes those that an earlier boot left.
fn make_work_directory(second: &SecondOverlay, boot: &str) -> std::io::Result<()> {
    make_directory(&second.work, 0o700)?;
    for entry in fs::read_dir(&second.work)? {
        let entry = entry?;
        if !entry.file_name().as_bytes().starts_with(boot.as_bytes()) {
            fs::remove_dir_all(entry.path())?;
        }
    }
    make_directory(second.work.join(&second.owner), 0o700)
}

/// Opens each directory through an idmapped mount. Those of one mount share a copy of it, which the
/// upper and the work directory must, and which keeps the cost of a layer low.
fn open_idmapped(stage: &Stage, directories: &[PathBuf], space: &Space) -> Result<Vec<OwnedFd>> {
    let ids = directories.iter().map(|directory| idmap::mount_id(directory)).collect::<Result<Vec<_>>>()?;
    let mut tops = BTreeMap::<u64, &Path>::new();
    for (id, directory) in ids.iter().zip(directories) {
        let top = tops.entry(*id).or_insert(directory);
        *top = top.ancestors().find(|above| directory.starts_with(above)).unwrap_or(Path::new("/"));
    }
    let copies = stage.directory("layers")?;
    for (id, top) in &tops {
        let copy = copies.join(id.to_string());
        fs::create_dir(&copy)?;
        idmap::attach_one(top, &copy, space)?;
    }
    let open = |(id, directory): (&u64, &PathBuf)| {
        open_path(&copies.join(id.to_string()).join(directory.strip_prefix(tops[id])?))
    };
    ids.iter().zip(directories).map(open).collect()
}

/// An overlay's options.
#[derive(Debug, Default, PartialEq, Eq)]
struct Layers {
    lower: Vec<PathBuf>,
    upper: Option<PathBuf>,
    work: Option<PathBuf>,
    other: Vec<OsString>,
}

impl Layers {
    fn parse(options: &[OsString]) -> Result<Self> {
        let mut layers = Self::default();
        for option in options {
            let mut parts = option.as_bytes().splitn(2, |&byte| byte == b'=');
            let (key, value) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
            match key {
                b"lowerdir" => layers.lower = unescaped(value, Some(b':')),
                b"lowerdir+" => layers.lower.push(OsStr::from_bytes(value).into()),
                b"datadir+" => layers.lower.push(PathBuf::new()),
                b"upperdir" => layers.upper = unescaped(value, None).pop(),
                b"workdir" => layers.work = unescaped(value, None).pop(),
                // With an index, the kernel refuses a second use of the upper layer.
                b"ro" | b"rw" | b"seclabel" | b"index" | b"nfs_export" => {}
                _ => layers.other.push(option.clone()),
            }
        }
        if layers.lower.iter().any(|layer| layer.as_os_str().is_empty()) {
            bail!("it is an overlay with data-only layers, which has no idmapped mounts on this kernel");
        }
        Ok(layers)
    }

    /// With every path absolute and free of links.
    ///
    /// An engine whose options would not fit in a page names the layers from a directory of its own,
    /// which is above the upper layer or above the mount point.
    fn located(mut self, mount_point: &Path) -> Result<Self> {
        let upper = self.upper.clone().filter(|upper| upper.is_absolute());
        let mut bases = upper.iter().flat_map(|upper| upper.ancestors()).chain(mount_point.ancestors());
        let mut paths: Vec<_> = self.lower.iter_mut().chain(&mut self.upper).chain(&mut self.work).collect();
        let base = bases.find(|base| paths.iter().all(|path| base.join(path).is_dir()));
        let base = base.context("it is an overlay whose layers are no longer where its options say")?;
        for path in &mut paths {
            **path = base.join(&path).canonicalize()?;
        }
        Ok(self)
    }
}

/// Splits at each `separator`. A backslash makes the next byte plain.
fn unescaped(text: &[u8], separator: Option<u8>) -> Vec<PathBuf> {
    let (mut paths, mut path, mut bytes) = (Vec::new(), Vec::new(), text.iter().copied());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => path.extend(bytes.next()),
            _ if Some(byte) == separator => paths.push(std::mem::take(&mut path)),
            _ => path.push(byte),
        }
    }
    paths.into_iter().chain([path]).map(|path| OsString::from_vec(path).into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(options: &[&str]) -> Result<Layers> {
        Layers::parse(&options.iter().map(OsString::from).collect::<Vec<_>>())
    }

    #[test]
    fn layers_are_read_in_both_spellings() {
        let old = parse(&["rw", r"lowerdir=/a\:b:/c", "upperdir=/u", "workdir=/w", "index=on", "volatile"]).unwrap();
        let new = parse(&["lowerdir+=/a:b", "lowerdir+=/c", "upperdir=/u", "workdir=/w", "volatile"]).unwrap();
        assert_eq!(old, new);
        assert_eq!((old.lower, old.other), (vec!["/a:b".into(), "/c".into()], vec!["volatile".into()]));
        assert!(parse(&["lowerdir=/a::/data"]).is_err());
    }

    #[test]
    fn relative_layers_are_found_from_the_engines_directory() {
        let home = tempfile::tempdir().unwrap();
        let home = home.path().canonicalize().unwrap();
        for directory in ["l", "base/diff", "top/diff", "top/work"] {
            fs::create_dir_all(home.join(directory)).unwrap();
        }
        std::os::unix::fs::symlink("../base/diff", home.join("l/SHORT")).unwrap();
        let layers = parse(&["lowerdir=l/SHORT", "upperdir=top/diff", "workdir=top/work"]).unwrap();
        let layers = layers.located(&home.join("top/merged")).unwrap();
        assert_eq!((layers.lower, layers.upper), (vec![home.join("base/diff")], Some(home.join("top/diff"))));
    }
}
