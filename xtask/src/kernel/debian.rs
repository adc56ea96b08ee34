//! Debian's unmodified kernels: downloaded and unpacked, never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::Image;
use crate::process::Run;
use crate::{cache, setup};

/// What a guest needs to reach its disks and ports.
const EARLY_MODULES: [&str; 3] = ["virtio_pci", "virtio_blk", "virtio_console"];

pub(crate) struct Modules {
    /// An ext4 image of /lib/modules.
    pub(crate) disk: PathBuf,
    /// The modules for the initramfs, in loading order.
    pub(crate) early: Vec<PathBuf>,
}

/// The kernel that `metapackage` pointed to when the kernel source was last upgraded.
pub(super) fn image(metapackage: &str) -> Result<Image> {
    let key = cache::key([metapackage, setup::kernel_source_version()?, &EARLY_MODULES.join(" ")]);
    let entry = cache::entry("debian-kernels", &key, |entry| unpack(metapackage, entry))?;
    let mut early = fs::read_dir(entry.join("early"))?.map(|file| Ok(file?.path())).collect::<Result<Vec<_>>>()?;
    early.sort();
    let modules = Modules { disk: entry.join("modules.ext4"), early };
    Ok(Image { bzimage: entry.join("bzImage"), vmlinux: None, modules: Some(modules) })
}

fn unpack(metapackage: &str, entry: &Path) -> Result<()> {
    let files = entry.join("files");
    fs::create_dir(&files)?;
    // The archive drops a kernel when the next one arrives, so old package lists lead nowhere.
    let release = download(metapackage, &files).or_else(|_| {
        setup::update_package_lists()?;
        download(metapackage, &files)
    })?;
    let package = fs::read_dir(&files)?.next().context("apt-get downloaded nothing")??.path();
    Command::new("dpkg-deb").arg("--extract").arg(package).arg(&files).read()?;
    fs::rename(files.join(format!("boot/vmlinuz-{release}")), entry.join("bzImage"))?;

    // Uncompressed modules load in busybox too, and faster under emulation.
    let modules = files.join("lib/modules");
    Command::new("find").arg(&modules).args(["-name", "*.ko.xz", "-exec", "unxz", "{}", "+"]).read()?;
    setup::sbin("depmod").arg("--basedir").arg(&files).arg(&release).read()?;

    let plan = setup::sbin("modprobe")
        .args(["--config", "/dev/null", "--set-version", &release, "--show-depends", "--all", "--dirname"])
        .arg(&files)
        .args(EARLY_MODULES)
        .read()?;
    fs::create_dir(entry.join("early"))?;
    let mut seen = Vec::new();
    for module in plan.lines().filter_map(|line| line.trim_end().strip_prefix("insmod ")) {
        if !seen.contains(&module) {
            fs::copy(module, entry.join(format!("early/{:02}.ko", seen.len())))?;
            seen.push(module);
        }
    }
    setup::sbin("mke2fs")
        .args(["-q", "-t", "ext4", "-O", "^has_journal", "-d"])
        .args([&modules, &entry.join("modules.ext4")])
        .arg("512M")
        .read()?;
    Ok(fs::remove_dir_all(files)?)
}

/// Returns the kernel's release, as `uname -r` gives it.
fn download(metapackage: &str, directory: &Path) -> Result<String> {
    let depends = Command::new("apt-cache").args(["depends", metapackage]).env("LC_ALL", "C").read()?;
    let release = depends
        .lines()
        .find_map(|line| line.trim().strip_prefix("Depends: linux-image-"))
        .with_context(|| format!("{metapackage} depends on no kernel"))?;
    let package = format!("linux-image-{release}");
    let label = format!("Downloading {package}");
    Command::new("apt-get").args(["download", &package]).current_dir(directory).step(&label)?;
    Ok(release.to_owned())
}
