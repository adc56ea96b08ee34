//! The Debian guest's disk.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use super::foreign::Emulation;
use crate::arch::Arch;
use crate::process::{Run, privileged};
use crate::setup::{self, Need};
use crate::{apt, cache, cargo};

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Rootfs {
    /// busybox on a tmpfs
    #[default]
    Minimal,
    /// Debian trixie under systemd, with the container tools
    Debian,
}

/// Which release of the container engines the Debian guest has.
#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Engines {
    /// Those of trixie
    #[default]
    Stable,
    /// Those of Debian's testing suite, with Docker on the containerd image store, compose and AppArmor
    Current,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Recipe {
    suite: String,
    free_mib: u64,
    packages: Vec<String>,
    disable: Vec<String>,
    hooks: Vec<String>,
}

/// Packages of a later suite, to lay over a [`Recipe`].
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Upgrade {
    suite: String,
    packages: Vec<String>,
    stable_packages: Vec<String>,
    hooks: Vec<String>,
}

impl Recipe {
    fn upgraded(mut self, upgrade: Upgrade) -> Self {
        let Upgrade { suite, packages, stable_packages, hooks } = upgrade;
        // The lists of a testing suite expire in a week, and this machine's apt says whether its mirror may lag by more.
        let install = format!(
            r#"set -e; expires=true; eval "$(env -u APT_CONFIG apt-config shell expires Acquire::Check-Valid-Until/b)"
            export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG"; list="$1/etc/apt/sources.list.d/{suite}.list"
            sed -n 's/ {} / {suite} /p' "$1/etc/apt/sources.list" > "$list"
            apt-get update --error-on=any -o Acquire::Check-Valid-Until=$expires
            apt-get install --yes --no-remove -o Acquire::Check-Valid-Until=$expires -o DPkg::Chroot-Directory="$1" \
                --target-release {suite} {}
            rm "$list""#,
            self.suite,
            packages.join(" ")
        );
        self.packages.extend(stable_packages);
        self.hooks = [vec![install], hooks, self.hooks].concat();
        self
    }
}

/// The minimal guest's busybox. Installing Debian's static one would remove the one that most machines boot with.
pub(crate) fn busybox(arch: Arch) -> Result<PathBuf> {
    if !arch.is_foreign() && setup::find_program("apt-get").is_none() {
        return setup::find_program("busybox").context("the minimal guest needs busybox on PATH");
    }
    Ok(apt::unpacked(arch, &["busybox-static/bookworm"])?.join("bin/busybox"))
}

/// An ext4 image, built on first use.
pub(crate) fn debian_disk(arch: Arch, engines: Engines) -> Result<PathBuf> {
    let (mut recipe, text) = read_recipe::<Recipe>("debian.toml")?;
    let mut inputs = vec![arch.qualify(&text)];
    let mut label = format!("Building the Debian {} guest", arch.qualify(&recipe.suite));
    if engines == Engines::Current {
        let (upgrade, text) = read_recipe::<Upgrade>("current-engines.toml")?;
        label += &format!(" with the engines of {}", upgrade.suite);
        recipe = recipe.upgraded(upgrade);
        inputs.push(text);
    }
    let key = cache::key(inputs);
    // The tree is root's, so an ordinary user could not clear it out of an unfinished entry.
    let tree = cache::root()?.join("rootfs-tree").join(&key);
    let entry = cache::entry("rootfs", &key, |entry| {
        setup::need(&[Need::DEBIAN_GUEST])?;
        let remove_tree = || privileged("rm")?.args(["-rf", "--one-file-system"]).arg(&tree).read();
        remove_tree()?;
        fs::create_dir_all(&tree)?;
        let built =
            bootstrap(&recipe, arch, &tree, &label).and_then(|()| pack(&recipe, &tree, &entry.join("root.ext4")));
        remove_tree()?;
        built
    })?;
    Ok(entry.join("root.ext4"))
}

/// A file of `qemu/rootfs`, and its text.
fn read_recipe<T: DeserializeOwned>(name: &str) -> Result<(T, String)> {
    let path = cargo::workspace().join("qemu/rootfs").join(name);
    let context = || format!("cannot read {}", path.display());
    let text = fs::read_to_string(&path).with_context(context)?;
    Ok((toml::from_str(&text).with_context(context)?, text))
}

/// Put before a command, this leaves a [`LastingDisk`] whole: it has no journal, and guests end with no shutdown.
pub(crate) const THEN_FREEZE: [&str; 4] = ["sh", "-c", r#""$@"; status=$?; fsfreeze --freeze / && exit $status"#, "sh"];

/// A copy of Debian's disk, for a guest that is booted more than once. It goes when this is dropped.
pub(crate) struct LastingDisk(TempDir);

impl LastingDisk {
    pub(crate) fn new(arch: Arch, engines: Engines) -> Result<Self> {
        let disk = Self(tempfile::tempdir_in(cache::root()?)?);
        Command::new("cp").arg("--sparse=always").args([debian_disk(arch, engines)?, disk.path()]).read()?;
        Ok(disk)
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.0.path().join("root.ext4")
    }
}

fn bootstrap(recipe: &Recipe, arch: Arch, tree: &Path, label: &str) -> Result<()> {
    let units = recipe.disable.join(" ");
    let disable = format!("for unit in {units}; do rm -f \"$1\"/etc/systemd/system/*.wants/$unit; done");
    let emulation = if arch.is_foreign() { Emulation::start()? } else { None };
    // In a mount namespace of its own, an interrupted run leaves nothing mounted.
    emulation
        .as_ref()
        .map_or_else(|| privileged("unshare"), |emulation| emulation.command("unshare"))?
        .args(["--mount", "mmdebstrap", "--mode=root", "--variant=minbase", "--skip=cleanup/reproducible"])
        .args([&format!("--architectures={}", arch.debian()), "--skip=check/qemu"])
        .arg(format!("--include={}", recipe.packages.join(",")))
        .args(["doc", "man", "locale"].map(|name| format!("--dpkgopt=path-exclude=/usr/share/{name}/*")))
        .args(recipe.hooks.iter().chain([&disable]).map(|hook| format!("--customize-hook={hook}")))
        .arg(&recipe.suite)
        .arg(tree)
        .step(label)
}

fn pack(recipe: &Recipe, tree: &Path, disk: &Path) -> Result<()> {
    let usage = privileged("du")?.args(["--summarize", "--block-size=1M"]).arg(tree).read()?;
    let used_mib: u64 = usage.split_whitespace().next().context("du printed nothing")?.parse()?;
    // Inode tables take a share of the disk. Making the file here keeps it the user's own.
    File::create(disk)?.set_len(((used_mib + recipe.free_mib) * 9 / 8) << 20)?;
    privileged(&setup::sbin("mke2fs").get_program().to_string_lossy())?
        .args(["-q", "-t", "ext4", "-O", "^has_journal", "-m", "0", "-i", "8192", "-E", "lazy_itable_init=0", "-d"])
        .args([tree, disk])
        .step("Making its disk")
}
