//! From the initramfs to a usable root.

use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, chroot, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use isons_guest_init::{Job, PAYLOAD, SharedDirectory};
use nix::errno::Errno;
use nix::kmod::{ModuleInitFlags, finit_module};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::unistd::pivot_root;

use crate::command::PATH;
use crate::ports::wait_for;

const NEW_ROOT: &str = "/new-root";
const PROGRAMS: &str = "/usr/local/bin";

/// Moves to a root of its own, because the initramfs allows no idmapped mounts, and on older kernels no `pivot_root`.
pub(crate) fn enter_root(job: &Job) -> Result<()> {
    for module in &job.modules {
        finit_module(File::open(module)?, c"", ModuleInitFlags::empty())
            .with_context(|| format!("cannot load {}", module.display()))?;
    }
    match &job.root {
        Some(disk) => {
            mount_virtual("devtmpfs", "/dev", "")?;
            mount_disk(disk, Path::new(NEW_ROOT))?;
        }
        None => {
            mount_virtual("tmpfs", NEW_ROOT, "mode=755,size=90%,nr_inodes=0")?;
            bind_programs()?;
        }
    }
    move_tree(Path::new(PAYLOAD), Path::new(NEW_ROOT))?;

    std::env::set_current_dir(NEW_ROOT)?;
    // Left beneath the root, the initramfs is one mount more to `listmount` from another namespace.
    if pivot_root(".", ".").is_ok() {
        umount2(".", MntFlags::MNT_DETACH)?;
    } else {
        mount(Some("."), "/", None::<&str>, MsFlags::MS_MOVE, None::<&str>)?;
        chroot(".")?;
    }

    mount_virtual("devtmpfs", "/dev", "")?;
    mount_virtual("proc", "/proc", "")?;
    mount_virtual("sysfs", "/sys", "")?;
    job.mounts.iter().try_for_each(|(disk, at)| mount_disk(disk, at))
}

/// Comes after the boot, in which systemd resets the modes of standard directories.
pub(crate) fn close_directories(job: &Job) -> Result<()> {
    Ok(job.closed.iter().try_for_each(|directory| fs::set_permissions(directory, PermissionsExt::from_mode(0o700)))?)
}

/// The programs are most of the payload, and an emulator copies slowly. So they stay in the initramfs.
fn bind_programs() -> Result<()> {
    let (kept, at) = ("/programs", format!("{NEW_ROOT}{PROGRAMS}"));
    fs::rename(format!("{PAYLOAD}{PROGRAMS}"), kept)?;
    fs::create_dir_all(&at)?;
    mount(Some(kept), at.as_str(), None::<&str>, MsFlags::MS_BIND, None::<&str>).context("cannot mount the programs")
}

pub(crate) fn start_systemd(job: &Job) -> Result<()> {
    if let [program, args @ ..] = job.before_boot.as_slice() {
        let status = Command::new(program).args(args).env("PATH", PATH).status()?;
        ensure!(status.success(), "{program}, run before the boot, ended with {status}");
    }
    Err(Command::new("/sbin/init").arg("--unit=isons-lab.target").exec()).context("cannot start systemd")
}

/// Does for the busybox root what systemd does for Debian's.
pub(crate) fn furnish_minimal() -> Result<()> {
    for (kind, at, options) in [
        ("tmpfs", "/tmp", "mode=1777,size=90%,nr_inodes=0"),
        ("tmpfs", "/run", "mode=755"),
        ("tmpfs", "/dev/shm", "mode=1777"),
        ("devpts", "/dev/pts", "gid=5,mode=620,ptmxmode=666"),
        ("bpf", "/sys/fs/bpf", "mode=700"),
        ("cgroup2", "/sys/fs/cgroup", "nsdelegate"),
        ("securityfs", "/sys/kernel/security", ""),
    ] {
        mount_virtual(kind, at, options)?;
    }
    symlink("/proc/self/fd", "/dev/fd")?;
    for (fd, name) in ["stdin", "stdout", "stderr"].iter().enumerate() {
        symlink(format!("/proc/self/fd/{fd}"), format!("/dev/{name}"))?;
    }
    for directory in ["/root", "/mnt", "/sbin", "/usr/bin", "/usr/sbin", "/var/lib"] {
        fs::create_dir_all(directory)?;
    }
    for args in ["--install -s", "ip link set lo up"] {
        let status = Command::new("/bin/busybox").args(args.split(' ')).status()?;
        ensure!(status.success(), "`busybox {args}` ended with {status}");
    }
    Ok(())
}

/// Returns the share's top directory.
pub(crate) fn mount_share(share: &SharedDirectory) -> Result<File> {
    let context = || format!("cannot mount a share on {}", share.at.display());
    fs::create_dir_all(&share.at).with_context(context)?;
    let flags = if share.read_only { MsFlags::MS_RDONLY } else { MsFlags::empty() };
    match mount(Some(share.tag.as_str()), &share.at, Some("virtiofs"), flags, None::<&str>) {
        Err(Errno::ENODEV) => bail!("--share needs a kernel with CONFIG_VIRTIO_FS"),
        mounted => mounted.with_context(context)?,
    }
    Ok(File::open(&share.at)?)
}

pub(crate) fn wake_cpus() -> Result<()> {
    let switches = (1..).map(|cpu| format!("/sys/devices/system/cpu/cpu{cpu}/online"));
    let mut switches = switches.take_while(|switch| Path::new(switch).exists());
    switches.try_for_each(|switch| fs::write(&switch, "1").with_context(|| format!("cannot write {switch}")))
}

fn mount_virtual(kind: &str, at: &str, options: &str) -> Result<()> {
    fs::create_dir_all(at)?;
    mount(Some(kind), at, Some(kind), MsFlags::empty(), Some(options))
        .with_context(|| format!("cannot mount {kind} on {at}"))
}

fn mount_disk(disk: &Path, at: &Path) -> Result<()> {
    wait_for(&disk.display().to_string(), || disk.exists().then_some(()))?;
    fs::create_dir_all(at)?;
    mount(Some(disk), at, Some("ext4"), MsFlags::MS_NOATIME, None::<&str>)
        .with_context(|| format!("cannot mount {} on {}", disk.display(), at.display()))
}

/// Directories that `to` already has keep their mode, and its links to directories are followed.
pub(crate) fn move_tree(from: &Path, to: &Path) -> Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (source, target) = (entry.path(), to.join(entry.file_name()));
        let context = || format!("cannot create {}", target.display());
        if entry.file_type()?.is_dir() {
            fs::create_dir_all(&target).with_context(context)?;
            move_tree(&source, &target)?;
        } else {
            if target.is_symlink() {
                fs::remove_file(&target)?;
            }
            fs::copy(&source, &target).with_context(context)?;
            fs::remove_file(&source)?;
        }
    }
    Ok(())
}
