//! Builds a kernel from a tree and the lab's config fragments.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use super::source::{Checkout, Source};
use super::{Image, Linux};
use crate::process::{self, Run};
use crate::{cache, cargo};

/// The output directory of a checkout.
pub(crate) const OBJECTS: &str = "obj";

#[derive(Clone, Copy)]
pub(crate) enum Flavour {
    Base,
    Patched,
    Debug,
}

impl Flavour {
    fn name(self) -> &'static str {
        match self {
            Self::Base => "base",
            Self::Patched => "patched",
            Self::Debug => "debug",
        }
    }

    /// What is laid over `tinyconfig`.
    pub(crate) fn config(self, linux: Linux) -> Result<String> {
        let version = linux.to_string();
        let fragments: &[&str] = match self {
            Self::Base => &["lab", &version],
            Self::Patched => &["lab", &version, "patched"],
            Self::Debug => &["lab", &version, "patched", "debug"],
        };
        let paths = fragments.iter().map(|name| cargo::workspace().join(format!("qemu/kernel/{name}.config")));
        paths.map(|path| fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))).collect()
    }
}

pub(super) fn image(linux: Linux, flavour: Flavour, own_tree: Option<&Path>) -> Result<Image> {
    let source = Source::open(linux)?;
    let mut name = flavour.name().to_owned();
    let tree = match (own_tree, flavour) {
        (Some(directory), _) => {
            let tree = source.snapshot(directory)?;
            if !source.owns(directory) {
                name = format!("{name}-{}", cache::key([directory.canonicalize()?.as_os_str().as_bytes()]));
            }
            tree
        }
        (None, Flavour::Base) => source.base_tree()?,
        (None, _) => source.series_tree()?,
    };
    let config = flavour.config(linux)?;
    let compiler = Command::new("gcc").arg("--version").read()?;

    let entry = cache::entry("kernels", &cache::key([&tree, &config, &compiler]), |entry| {
        let checkout = source.checkout(&name, &tree)?;
        let objects = checkout.path.join(OBJECTS);
        let running = objects.join(".running");
        if running.exists() {
            remove_latest_products(&objects)?;
        }
        configure(&checkout, &config)?;
        fs::write(&running, "")?;
        let label =
            format!("Building the {} kernel on Linux {linux} (about 30 CPU-minutes the first time)", flavour.name());
        if make(&checkout).arg("bzImage").step(&label).is_err() {
            // A parallel build buries its errors, so a second, silent run says them again.
            make(&checkout).args(["--silent", "bzImage"]).read()?;
        }
        fs::remove_file(running)?;
        for (from, to) in [("arch/x86/boot/bzImage", "bzImage"), ("vmlinux", "vmlinux"), (".config", "config")] {
            fs::copy(objects.join(from), entry.join(to))?;
        }
        Ok(())
    })?;
    Ok(Image { bzimage: entry.join("bzImage"), vmlinux: Some(entry.join("vmlinux")), modules: None })
}

/// Kbuild in `checkout`, on every core.
pub(crate) fn make(checkout: &Checkout) -> Command {
    let mut make = process::tethered("make");
    make.current_dir(&checkout.path).arg(format!("O={OBJECTS}")).arg(format!("-j{}", process::jobs()));
    make.env("KBUILD_BUILD_USER", "isons").env("KBUILD_BUILD_HOST", "lab").env_remove("MAKEFLAGS");
    make
}

/// Lays `fragments` over `tinyconfig`, and warns of each option that Kconfig drops.
pub(crate) fn configure(checkout: &Checkout, fragments: &str) -> Result<()> {
    crate::setup::need(&[crate::setup::Need::KERNEL_BUILD])?;
    // Kbuild rebuilds by the options that changed, so starting from nothing costs no objects.
    let path = checkout.path.join(OBJECTS).join(".config");
    make(checkout).arg("tinyconfig").read()?;
    fs::write(&path, fs::read_to_string(&path)? + fragments)?;
    make(checkout).arg("olddefconfig").read()?;
    let config = fs::read_to_string(&path)?;
    for wanted in fragments.lines().filter(|line| line.starts_with("CONFIG_")) {
        let taken_back = fragments.contains(&format!("# {} is not set", wanted.trim_end_matches("=y")));
        if !taken_back && !config.lines().any(|line| line == wanted) {
            eprintln!("warning: this kernel's Kconfig does not allow {wanted}");
        }
    }
    Ok(())
}

/// After a killed build, make would take a half-written object for a fresh one.
fn remove_latest_products(objects: &Path) -> Result<()> {
    const SUSPECT: Duration = Duration::from_secs(5);
    let mut files = Vec::new();
    let mut directories = vec![objects.to_owned()];
    while let Some(directory) = directories.pop() {
        for entry in fs::read_dir(directory)? {
            let entry = entry?;
            let metadata = entry.metadata()?;
            // Everything depends on the generated headers, and Kbuild renames those into place whole.
            if metadata.is_dir() && entry.file_name() != "include" {
                directories.push(entry.path());
            } else if metadata.is_file() {
                files.push((metadata.modified()?, entry.path()));
            }
        }
    }
    let Some(latest) = files.iter().map(|(time, _)| *time).max() else { return Ok(()) };
    for (_, path) in files.iter().filter(|(time, _)| *time + SUSPECT > latest) {
        fs::remove_file(path)?;
    }
    Ok(())
}
