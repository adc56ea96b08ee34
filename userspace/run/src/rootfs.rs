//! The child's half of `--rootfs`: a new root with /proc, /sys, /dev and /run.

use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use isons_sys::Call;
use isons_sys::mount::{Mount, Restrict};
use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::mount::{MntFlags, umount2};
use nix::sys::stat::Mode;
use nix::sys::statvfs::{FsFlags, fstatvfs};
use nix::unistd::{chdir, fchdir, pivot_root};

use crate::error::{Explain, Result};
use crate::trees::open_directory;

/// Each is passed on if the host lets everyone use it.
const DEVICES: [&str; 8] =
    ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty", "/dev/fuse", "/dev/net/tun"];

const LINKS: [(&str, &str); 5] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
    ("/dev/ptmx", "pts/ptmx"),
];

const NO_SUID: Restrict = Restrict { read_only: false, no_suid: true, no_dev: false, no_exec: false };
const DATA: Restrict = Restrict { no_dev: true, ..NO_SUID };
const KERNEL: Restrict = Restrict { no_exec: true, ..DATA };
const READ_ONLY: Restrict = Restrict { read_only: true, ..KERNEL };

/// Makes `root` the root directory, with `binds` in it, and lets go of the host's mounts.
pub(crate) fn enter(root: &Mount, binds: &[(&Path, Mount)], own_network: bool) -> Result<()> {
    // The kernel allows a new proc or sysfs only while the host's is in sight.
    let proc = Mount::new("proc", &["source=proc"], KERNEL)
        .help("no part of the host's /proc may be covered by another mount")?;
    let sys = sysfs(own_network)?;
    let devices = host_devices()?;
    let read_only = fstatvfs(root).to("look at the root")?.flags().contains(FsFlags::ST_RDONLY);

    // From here on, no symlink in the tree can lead out of it.
    pivot(root)?;

    attach(&tmpfs("mode=755", NO_SUID)?, "/dev")?;
    for (path, device) in &devices {
        attach_file(device, path)?;
    }
    for (link, target) in LINKS {
        symlink(target, link).to("make a link").about(link)?;
    }
    attach(&devpts()?, "/dev/pts")?;
    attach(&tmpfs("mode=1777", DATA)?, "/dev/shm")?;
    match Mount::new("mqueue", &["source=mqueue"], KERNEL) {
        Err(error) if error.errno() == Errno::ENODEV => {}
        mqueue => attach(&mqueue?, "/dev/mqueue")?,
    }
    attach(&tmpfs("mode=755", DATA)?, "/run")?;
    if read_only && Path::new("/tmp").is_dir() {
        attach(&tmpfs("mode=1777", DATA)?, "/tmp")?;
    }
    attach(&sys, "/sys")?;
    attach(&Mount::new("cgroup2", &["source=cgroup2"], KERNEL)?, "/sys/fs/cgroup")?;
    for (target, mount) in binds {
        attach(mount, target)?;
    }
    // Last, since its links to our descriptors are the one way out.
    attach(&proc, "/proc")
}

/// Shows `terminal` as /dev/console.
pub(crate) fn attach_console(terminal: impl AsFd) -> Result<()> {
    attach_file(&Mount::bind(terminal)?, "/dev/console")
}

fn pivot(root: &Mount) -> Result<()> {
    root.attach(open_directory("/".as_ref())?)?;
    root.make_private()?;
    fchdir(root).to("enter the new root")?;
    // This stacks the old root on the new one, so the tree needs no directory for it.
    pivot_root(".", ".")
        .to("change the root (pivot_root)")
        .help("a container cannot start from within a chroot or an initramfs")?;
    umount2(".", MntFlags::MNT_DETACH).to("detach the host's mounts")?;
    Ok(chdir("/").to("enter the new root")?)
}

/// Only the owner of a network namespace may mount a new sysfs. Read-only, it tells udev to stay off.
fn sysfs(own_network: bool) -> Result<Mount> {
    if own_network {
        return Ok(Mount::new("sysfs", &["source=sysfs"], READ_ONLY)?);
    }
    let host = Mount::bind_recursive(open_directory("/sys".as_ref()).about("/sys")?)?;
    host.make_private()?;
    host.restrict(READ_ONLY)?;
    Ok(host)
}

fn host_devices() -> Result<Vec<(&'static str, Mount)>> {
    let public = |path: &&str| fs::metadata(path).is_ok_and(|it| it.permissions().mode() & 0o666 == 0o666);
    let bind = |path| Ok((path, Mount::bind(open_path(path)?)?));
    DEVICES.into_iter().filter(public).map(bind).collect()
}

fn devpts() -> Result<Mount> {
    let options = ["source=devpts", "ptmxmode=0666", "mode=0620", "gid=5"];
    let restrict = Restrict { no_exec: true, ..NO_SUID };
    // A namespace of one id has no tty group.
    Ok(Mount::new("devpts", &options, restrict).or_else(|_| Mount::new("devpts", &options[..3], restrict))?)
}

fn tmpfs(mode: &str, restrict: Restrict) -> Result<Mount> {
    Ok(Mount::new("tmpfs", &["source=tmpfs", mode], restrict)?)
}

/// Attaches a directory, and makes the mount point if it is missing.
fn attach(mount: &Mount, target: impl AsRef<Path>) -> Result<()> {
    let target = target.as_ref();
    fs::create_dir_all(target)
        .to("make the mount point")
        .help("a tree that root inside cannot write to must have it already")
        .about(target)?;
    attach_existing(mount, target)
}

pub(crate) fn attach_existing(mount: &Mount, target: &Path) -> Result<()> {
    open_directory(target)
        .and_then(|point| Ok(mount.attach(point)?))
        .and_then(|()| Ok(mount.make_private()?))
        .about(target)
}

fn attach_file(mount: &Mount, target: &str) -> Result<()> {
    let parent = Path::new(target).parent().map_or(Ok(()), fs::create_dir_all);
    let point = parent.and_then(|()| File::create_new(target));
    mount.attach(point.to("make the mount point").about(target)?).about(target)
}

fn open_path(path: &str) -> Result<OwnedFd> {
    open(path, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty()).to("open it").about(path)
}
