//! Builds a kernel from a tree and the lab's config fragments.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{fmt, fs};

use anyhow::{Context, Result};

use super::modules::{self, Modules};
use super::source::{Checkout, Source};
use super::{Image, Linux, config, series};
use crate::arch::Arch;
use crate::process::{self, Run};
use crate::setup::{self, Need};
use crate::{cache, cargo};

/// The output directory of a checkout.
pub(crate) const OBJECTS: &str = "obj";
/// Lies in that directory while a build runs.
const RUNNING: &str = ".running";

#[derive(Clone, Copy)]
pub(crate) enum Flavour {
    Base,
    Patched,
    NoShortcut,
    Debug,
}

impl Flavour {
    /// Of its build directory.
    fn name(self) -> &'static str {
        match self {
            Self::Base => "base",
            Self::Patched | Self::NoShortcut => "patched",
            Self::Debug => "debug",
        }
    }

    /// What is laid over `tinyconfig`.
    pub(crate) fn config(self, linux: Linux) -> Result<String> {
        let version = linux.to_string();
        let fragments: &[&str] = match self {
            Self::Base => &["lab", &version],
            Self::Patched | Self::NoShortcut => &["lab", &version, "patched"],
            Self::Debug => &["lab", &version, "patched", "debug"],
        };
        fragments.iter().map(|name| fragment(name)).collect()
    }
}

/// One of the lab's own fragments.
pub(super) fn fragment(name: &str) -> Result<String> {
    let path = cargo::workspace().join(format!("qemu/kernel/{name}.config"));
    fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
}

/// What a kernel developer brings to a build.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Own {
    /// A kernel tree, in place of Debian's source and the series.
    pub(crate) tree: Option<PathBuf>,
    /// Settings to lay over the lab's config.
    pub(crate) config: String,
}

/// Marks an error as the tree's fault, and not the lab's.
#[derive(Debug)]
pub(crate) struct DidNotBuild;

impl fmt::Display for DidNotBuild {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the kernel did not build")
    }
}

pub(super) fn image(linux: Linux, flavour: Flavour, arch: Arch, own: &Own) -> Result<Image> {
    let source = Source::open(linux)?;
    let mut name = arch.qualify(flavour.name());
    let tree = match (&own.tree, flavour) {
        (Some(directory), _) => {
            let tree = source.snapshot(directory)?;
            if !source.owns(directory) {
                name = format!("{name}-{}", cache::key([directory.canonicalize()?.as_os_str().as_bytes()]));
            }
            tree
        }
        (None, Flavour::Base) => source.base_tree()?,
        (None, Flavour::NoShortcut) => source.patched_tree(&series::patches_without_shortcut(linux)?)?,
        (None, _) => source.series_tree()?,
    };
    let machine = if arch.is_foreign() { fragment(arch.kbuild().name)? } else { String::new() };
    let config = flavour.config(linux)? + &machine + &own.config;
    // The lab's own kernels have built in all that the tests need.
    let with_modules = *own != Own::default();
    let inputs = [tree.as_str(), &config, &compiler(arch)?].map(String::from);
    let key = cache::key(inputs.into_iter().chain(with_modules.then(|| "modules".into())));

    let entry = cache::entry("kernels", &key, |entry| {
        setup::need(&[Need::KERNEL_BUILD])?;
        let mut checkout = resume(&source, &name, &tree)?;
        checkout.target = arch.kbuild();
        let result = configure(&checkout, &config).context(DidNotBuild)?;
        let with_modules = with_modules && result.contains("\nCONFIG_MODULES=y");
        let label = format!(
            "Building the {} kernel on Linux {linux} (about 35 CPU-minutes the first time)",
            arch.qualify(flavour.name())
        );
        let image = arch.kernel_image();
        compile(&checkout, &label, |make| _ = make.arg(image).args(with_modules.then_some("modules")))?;
        let boot = format!("arch/{}/boot/{image}", checkout.target.name);
        for (from, to) in [(boot.as_str(), "bzImage"), ("vmlinux", "vmlinux"), (".config", "config")] {
            fs::copy(checkout.path.join(OBJECTS).join(from), entry.join(to))?;
        }
        if with_modules { keep_modules(&checkout, entry) } else { Ok(()) }
    })?;
    let modules = Modules::in_entry(&entry)?;
    Ok(Image { bzimage: entry.join("bzImage"), vmlinux: Some(entry.join("vmlinux")), modules })
}

pub(super) fn compiler(arch: Arch) -> Result<String> {
    setup::need(arch.needs_to_compile())?;
    Command::new(arch.tool("gcc")).arg("--version").read()
}

/// The build directory `name` with `tree` in it, cleared of what a killed [`compile`] left half done.
pub(super) fn resume(source: &Source, name: &str, tree: &str) -> Result<Checkout> {
    let checkout = source.checkout(name, tree)?;
    let objects = checkout.path.join(OBJECTS);
    if objects.join(RUNNING).exists() {
        remove_latest_products(&objects)?;
    }
    Ok(checkout)
}

/// Runs a long Kbuild, whose targets and environment `prepare` gives.
pub(super) fn compile(checkout: &Checkout, label: &str, prepare: impl Fn(&mut Command)) -> Result<()> {
    let running = checkout.path.join(OBJECTS).join(RUNNING);
    fs::write(&running, "")?;
    let mut first = make(checkout);
    let mut second = make(checkout);
    prepare(&mut first);
    prepare(second.arg("--silent"));
    // A parallel build buries its errors, so a second, silent run says them again.
    let built = first.step(label).or_else(|_| second.read().map(drop));
    fs::remove_file(running)?;
    built.context(DidNotBuild)
}

/// Packs the modules for the guest, and keeps each with its debug information for stack traces.
fn keep_modules(checkout: &Checkout, entry: &Path) -> Result<()> {
    let objects = checkout.path.join(OBJECTS);
    let files = entry.join("files");
    fs::create_dir(entry.join("modules"))?;
    for object in fs::read_to_string(objects.join("modules.order"))?.lines() {
        let module = objects.join(object).with_extension("ko");
        let name = module.file_name().unwrap_or_default().to_string_lossy().replace('-', "_");
        fs::copy(&module, entry.join("modules").join(name))?;
    }
    let mut install = make(checkout);
    install.env("INSTALL_MOD_PATH", &files).args(["INSTALL_MOD_STRIP=1", "DEPMOD=true", "modules_install"]).read()?;
    modules::pack(&files, fs::read_to_string(objects.join("include/config/kernel.release"))?.trim(), entry)?;
    Ok(fs::remove_dir_all(files)?)
}

/// Kbuild in `checkout`, on every core that no guest wants.
pub(crate) fn make(checkout: &Checkout) -> Command {
    let mut make = process::tethered("nice");
    make.current_dir(&checkout.path)
        .args(["-n19", "make"])
        .arg(format!("O={OBJECTS}"))
        .arg(format!("-j{}", process::jobs()));
    make.env("KBUILD_BUILD_USER", "isons").env("KBUILD_BUILD_HOST", "lab").env_remove("MAKEFLAGS");
    // A kernel developer's shell may have set these for another machine.
    make.env("ARCH", checkout.target.name).env("CROSS_COMPILE", checkout.target.prefix);
    make
}

/// Lays `fragments` over `tinyconfig`, and warns of each option that Kconfig drops. Returns the config.
pub(crate) fn configure(checkout: &Checkout, fragments: &str) -> Result<String> {
    setup::need(&[Need::KERNEL_BUILD])?;
    // Kbuild rebuilds by the options that changed, so starting from nothing costs no objects.
    make(checkout).arg("tinyconfig").read()?;
    let config = use_config(checkout, &(config_of(checkout)? + fragments))?;
    for setting in config::dropped(fragments, &config) {
        eprintln!("warning: this kernel's Kconfig does not allow {setting}");
    }
    Ok(config)
}

/// Gives `wanted` to Kconfig, and returns what that made of it.
pub(super) fn use_config(checkout: &Checkout, wanted: &str) -> Result<String> {
    let objects = checkout.path.join(OBJECTS);
    fs::create_dir_all(&objects)?;
    fs::write(objects.join(".config"), wanted)?;
    make(checkout).arg("olddefconfig").read()?;
    config_of(checkout)
}

/// The config that Kconfig wrote last.
pub(super) fn config_of(checkout: &Checkout) -> Result<String> {
    Ok(fs::read_to_string(checkout.path.join(OBJECTS).join(".config"))?)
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
