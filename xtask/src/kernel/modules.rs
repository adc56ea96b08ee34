//! A kernel's modules, as a guest gets them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::process::Run;
use crate::setup::{self, Need};

/// What a guest needs to reach its disks and ports.
pub(crate) const EARLY: [&str; 4] = ["virtio_pci", "virtio_blk", "virtio_console", "ext4"];

pub(crate) struct Modules {
    /// An ext4 image of /lib/modules.
    pub(crate) disk: PathBuf,
    /// The modules for the initramfs, in loading order.
    pub(crate) early: Vec<PathBuf>,
}

impl Modules {
    /// What [`pack`] left in `entry`, if it ran.
    pub(super) fn in_entry(entry: &Path) -> Result<Option<Self>> {
        let disk = entry.join("modules.ext4");
        if !disk.exists() {
            return Ok(None);
        }
        let early = fs::read_dir(entry.join("early"))?.map(|file| Ok(file?.path()));
        let mut early = early.collect::<Result<Vec<_>>>()?;
        early.sort();
        Ok(Some(Self { disk, early }))
    }
}

/// Packs the modules below `files`, which stands for the root directory, into `entry`.
pub(super) fn pack(files: &Path, release: &str, entry: &Path) -> Result<()> {
    setup::need(&[Need::MODULES])?;
    let modules = files.join("lib/modules");
    // Uncompressed modules load in busybox too, and faster under emulation.
    Command::new("find").arg(&modules).args(["-name", "*.ko.xz", "-exec", "unxz", "{}", "+"]).read()?;
    setup::sbin("depmod").arg("--basedir").arg(files).arg(release).read()?;
    copy_early_modules(files, release, &entry.join("early"))?;
    setup::sbin("mke2fs")
        .args(["-q", "-t", "ext4", "-O", "^has_journal", "-d"])
        .args([&modules, &entry.join("modules.ext4")])
        .arg("1G")
        .read()
        .map(drop)
}

fn copy_early_modules(root: &Path, release: &str, directory: &Path) -> Result<()> {
    let plan = setup::sbin("modprobe")
        .args(["--config", "/dev/null", "--set-version", release, "--show-depends", "--all", "--dirname"])
        .arg(root)
        .args(EARLY)
        .read()?;
    fs::create_dir(directory)?;
    let mut seen = Vec::new();
    for module in plan.lines().filter_map(|line| line.trim_end().strip_prefix("insmod ")) {
        if !seen.contains(&module) {
            fs::copy(module, directory.join(format!("{:02}.ko", seen.len())))?;
            seen.push(module);
        }
    }
    Ok(())
}
