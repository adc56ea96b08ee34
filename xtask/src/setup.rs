//! Installs what the tasks need.

use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;
use std::{env, fs};

use anyhow::{Context, Result, bail};

use crate::process::{Run, privileged};
use crate::{cache, cargo};

const KERNEL_SOURCE: &str = "linux-source-6.12";
const BPF_LINKER_VERSION: &str = "0.13.0";
const LLVM: &str = "/usr/lib/llvm-22";

/// Debian 12's packages, by what they are for.
const PACKAGES: &[(&str, &[&str])] = &[
    ("the eBPF programs", &["rustc-web", "libstd-rust-web-dev-bpf", "rust-web-clippy", "llvm-22-dev"]),
    ("the clone3 bindings", &["libclang-22-dev"]),
    ("the kernel's source", &[KERNEL_SOURCE, "git", "xz-utils", "perl"]),
    ("building kernels", &["build-essential", "flex", "bison", "bc", "libelf-dev", "libssl-dev", "pahole", "lz4"]),
    ("checking the series", &["linux-config-6.12", "libcap-dev", "libcap-ng-dev"]),
    ("guests", &["qemu-system-x86", "busybox-static", "kmod", "e2fsprogs", "gdb"]),
    ("the linters", &["lintian", "shellcheck", "yamllint", "ansible-lint"]),
    ("the Debian guest", &["mmdebstrap", "debian-archive-keyring"]),
];

static SOURCE_VERSION: OnceLock<String> = OnceLock::new();

/// Installs what is missing. With nothing missing it is quick and silent.
pub(crate) fn ensure() -> Result<()> {
    require_debian_12()?;
    let mut installed = installed_packages()?;
    let missing: Vec<_> = packages().filter(|name| !installed.iter().any(|(have, _)| have == name)).collect();
    if !missing.is_empty() {
        update_package_lists()?;
        privileged("env")?
            .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-o", "DPkg::Lock::Timeout=600"])
            .args(["install", "--yes", "--no-install-recommends"])
            .args(&missing)
            .step(&format!("Installing {}", missing.join(" ")))?;
        installed = installed_packages()?;
    }
    if let Some((_, version)) = installed.into_iter().find(|(name, _)| name == KERNEL_SOURCE) {
        SOURCE_VERSION.get_or_init(|| version);
    }
    if !has_program("bpf-linker") {
        install_bpf_linker()?;
    }
    Ok(())
}

/// The Debian version of the installed kernel source.
pub(crate) fn kernel_source_version() -> Result<&'static str> {
    SOURCE_VERSION.get().map(String::as_str).with_context(|| format!("{KERNEL_SOURCE} is not installed"))
}

pub(crate) fn update_package_lists() -> Result<()> {
    privileged("apt-get")?.arg("update").step("Updating the package lists")
}

/// A program that Debian keeps in /usr/sbin, off an ordinary user's PATH.
pub(crate) fn sbin(program: &str) -> Command {
    Command::new(format!("/sbin/{program}"))
}

fn packages() -> impl Iterator<Item = &'static str> {
    PACKAGES.iter().flat_map(|(_, names)| names.iter().copied())
}

fn require_debian_12() -> Result<()> {
    let release = fs::read_to_string("/etc/os-release").unwrap_or_default();
    if is_debian_12(&release) && env::consts::ARCH == "x86_64" {
        return Ok(());
    }
    let needs: String = PACKAGES.iter().map(|(job, names)| format!("\n  for {job}: {}", names.join(" "))).collect();
    bail!(
        "the lab can set itself up only on Debian 12 for x86-64. It needs these packages:{needs}\n  \
         from crates.io: bpf-linker {BPF_LINKER_VERSION}\n  \
         help: run it in a Debian 12 container or virtual machine; the isons tool alone needs no lab (docs/install.md)"
    )
}

fn is_debian_12(os_release: &str) -> bool {
    let has = |wanted| os_release.lines().any(|line| line.replace('"', "") == wanted);
    has("ID=debian") && has("VERSION_ID=12")
}

/// Names and versions.
fn installed_packages() -> Result<Vec<(String, String)>> {
    // The status is 1 when dpkg has never heard of one of the names, which is no failure here.
    let output = Command::new("dpkg-query")
        .args(["--show", "--showformat", "${db:Status-Status} ${Package} ${Version}\n"])
        .args(packages())
        .output()
        .context("cannot run dpkg-query")?;
    let text = String::from_utf8_lossy(&output.stdout);
    let installed = text.lines().filter_map(|line| line.strip_prefix("installed ")?.split_once(' '));
    Ok(installed.map(|(name, version)| (name.to_owned(), version.to_owned())).collect())
}

fn search_path() -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect()
}

fn has_program(name: &str) -> bool {
    search_path().iter().any(|directory| directory.join(name).is_file())
}

fn install_bpf_linker() -> Result<()> {
    let _lock = cache::lock(&cache::root()?.join("bpf-linker.lock"))?;
    let path = [PathBuf::from(LLVM).join("bin")].into_iter().chain(search_path());
    cargo::command()
        .args(["install", "bpf-linker", "--locked", "--version", BPF_LINKER_VERSION])
        .args(["--no-default-features", "--features", "llvm-22"])
        .env("LLVM_PREFIX", LLVM)
        .env("PATH", env::join_paths(path)?)
        .step(&format!("Installing bpf-linker {BPF_LINKER_VERSION}"))?;
    anyhow::ensure!(has_program("bpf-linker"), "bpf-linker is installed, but cargo's bin directory is not on PATH");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_debian_12_is_set_up() {
        assert!(is_debian_12("VERSION_ID=\"12\"\nID=debian\n"));
        assert!(!is_debian_12("VERSION_ID=\"13\"\nID=debian\n"));
        assert!(!is_debian_12("VERSION_ID=\"12\"\nID=other\nID_LIKE=debian\n"));
    }
}
