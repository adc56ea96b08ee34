//! `cargo xtask kernel deb`: Debian's cloud kernel with the series, as packages.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::source::Source;
use super::{build, config};
use crate::arch::Arch;
use crate::setup::{self, Need};
use crate::{cache, cargo};

/// Ends the kernel's release, so that it installs beside Debian's own.
const SUFFIX: &str = "-isons-cloud-amd64";
pub(crate) const IMAGE: &str = "linux-image-";
const HEADERS: &str = "linux-headers-";

/// Leaves the packages in `target/kernel`, and returns their paths.
pub(super) fn run(source: &Source, own_tree: Option<&Path>) -> Result<Vec<PathBuf>> {
    let built = packages(source, own_tree)?;
    let directory = cargo::target_directory()?.join("kernel");
    // So that linux-image-*.deb is one file.
    if directory.exists() {
        fs::remove_dir_all(&directory)?;
    }
    fs::create_dir_all(&directory)?;
    let copy = |prefix| {
        let package = find(&built, prefix)?;
        let path = directory.join(package.file_name().unwrap_or_default());
        let draft = tempfile::NamedTempFile::new_in(&directory)?;
        fs::copy(package, &draft)?;
        draft.persist(&path)?;
        Ok(path)
    };
    [IMAGE, HEADERS].into_iter().map(copy).collect()
}

/// The directory in the cache that holds the packages.
pub(crate) fn packages(source: &Source, own_tree: Option<&Path>) -> Result<PathBuf> {
    let tree = own_tree.map_or_else(|| source.series_tree(), |directory| source.snapshot(directory))?;
    // The guard needs BTF, which Kconfig drops without a word if pahole does not suit it.
    let ours = build::fragment("patched")? + &format!("CONFIG_DEBUG_INFO_BTF=y\nCONFIG_LOCALVERSION=\"{SUFFIX}\"\n");
    let wanted = format!("{}\n{ours}", source.linux.debian_config("cloud-amd64")?);

    cache::entry("kernel-packages", &cache::key([&tree, &wanted, &build::compiler(Arch::X86_64)?]), |entry| {
        setup::need(&[Need::KERNEL_BUILD, Need::KERNEL_PACKAGE])?;
        let checkout = build::resume(source, "deb", &tree)?;
        let dropped = config::dropped(&ours, &build::use_config(&checkout, &wanted)?);
        ensure!(dropped.is_empty(), "this kernel's Kconfig does not allow {}", dropped.join(", "));

        // Kbuild leaves its packages beside the object directory.
        debs_in(&checkout.path)?.iter().try_for_each(fs::remove_file)?;
        let label = format!("Building Debian's cloud kernel {} with the series (about two CPU-hours)", source.linux);
        build::compile(&checkout, &label, |make| {
            make.env("DEB_BUILD_PROFILES", "pkg.linux-upstream.nokerneldbg").env("KDEB_CHANGELOG_DIST", "unstable");
            make.env("DEBFULLNAME", "The isons authors").env("DEBEMAIL", "isons@isons.invalid");
            make.args(["LOCALVERSION=", "bindeb-pkg"]);
        })?;
        for prefix in [IMAGE, HEADERS] {
            let package = find(&checkout.path, prefix)?;
            fs::rename(&package, entry.join(package.file_name().unwrap_or_default()))?;
        }
        Ok(())
    })
}

/// The package in `directory` whose name is `prefix` and the kernel's release.
pub(crate) fn find(directory: &Path, prefix: &str) -> Result<PathBuf> {
    let is_it = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        name.starts_with(prefix) && name.contains(&format!("{SUFFIX}_"))
    };
    debs_in(directory)?.into_iter().find(is_it).with_context(|| format!("Kbuild made no package {prefix}…{SUFFIX}"))
}

fn debs_in(directory: &Path) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(directory)?.map(|file| Ok(file?.path())).collect::<Result<Vec<_>>>()?;
    Ok(paths.into_iter().filter(|path| path.extension().is_some_and(|it| it == "deb")).collect())
}
