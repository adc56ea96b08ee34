//! The formatter and linter of each language in the checkout.

use std::env;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::process::Run;
use crate::setup::{self, Need};
use crate::{cargo, cluster};

/// A workspace of its own.
const PROGRAMS: &str = "ebpf/programs";
const SHELL_SCRIPTS: [&str; 5] = [
    ".ci/run",
    "qemu/rootfs/start-cluster",
    "packaging/debian/postinst",
    "packaging/debian/postrm",
    "packaging/debian/prerm",
];

pub(super) fn rustfmt() -> Result<()> {
    for directory in [".", PROGRAMS] {
        cargo::command().current_dir(cargo::workspace().join(directory)).args(["fmt", "--all", "--check"]).read()?;
    }
    Ok(())
}

pub(super) fn clippy() -> Result<()> {
    on_every_target("clippy", &["--", "-D", "warnings"])
}

pub(super) fn check() -> Result<()> {
    on_every_target("check", &[])
}

/// `--all-targets` would leave out the suites, since they have `test = false`.
fn on_every_target(subcommand: &str, flags: &[&str]) -> Result<()> {
    setup::need(&[Need::EBPF])?;
    for targets in ["--all-targets", "--test=*"] {
        let label = format!("Running cargo {subcommand} {targets}");
        cargo::command().args([subcommand, "--workspace", "--locked", targets]).args(flags).step(&label)?;
    }
    Ok(())
}

/// With Debian's toolchain, the one that has `core` for BPF.
pub(super) fn clippy_ebpf() -> Result<()> {
    setup::need(&[Need::EBPF, Need::EBPF_CLIPPY])?;
    let path = env::var_os("PATH").unwrap_or_default();
    Command::new("/usr/bin/cargo-clippy")
        .current_dir(cargo::workspace().join(PROGRAMS))
        .env("PATH", env::join_paths(["/usr/bin".into()].into_iter().chain(env::split_paths(&path)))?)
        .env_remove("LD_LIBRARY_PATH")
        .envs([("RUSTC", "/usr/bin/rustc"), ("RUSTC_BOOTSTRAP", "1")])
        .env("CARGO_ENCODED_RUSTFLAGS", r#"--cfg=bpf_target_arch="x86_64""#)
        .args(["clippy", "--locked", "--release", "--bins", "--target=bpfel-unknown-none"])
        .args(["--target-dir=../../target/bpf", "--", "-D", "warnings"])
        .step("Running cargo clippy on the eBPF programs")
}

pub(super) fn shellcheck() -> Result<()> {
    setup::need(&[Need::SHELLCHECK])?;
    Command::new("shellcheck").current_dir(cargo::workspace()).args(SHELL_SCRIPTS).read().map(drop)
}

pub(super) fn yamllint() -> Result<()> {
    setup::need(&[Need::YAMLLINT])?;
    let mut yamllint = Command::new("yamllint");
    yamllint.current_dir(cargo::workspace().join("packaging"));
    yamllint.args(["--strict", "--config-file", "yamllint.yml", "."]).read().map(drop)
}

/// The chart passes with its defaults and with every option, its schema refuses wrong values, and the runtime's
/// settings reach the pod.
pub(super) fn helm_lint() -> Result<()> {
    let lint = |values: &str| {
        let mut helm = cluster::helm()?;
        helm.args(["lint", "--strict", "--quiet", "--set", values]).arg(cargo::workspace().join(cluster::CHART)).read()
    };
    lint("")?;
    lint("runtime.enabled=false,podMonitor.enabled=true,prometheusRule.enabled=true,guard.policy=version=1")?;
    for wrong in [
        "guard.mode=enforcing",
        "guard.policy=Strict",
        "guard.capacity=0",
        "gaurd.mode=enforce",
        "runtime.settings.size=0",
        "runtime.settings.maxSize=5",
        "runtime.settings.ids={5-9}",
        "runtime.settings.needs_host=runc",
        "runtime.settings.kubelet_dir=kubelet",
        "runtime.containerd.config=config.toml",
        "runtime.containerd.unit=--now",
    ] {
        ensure!(lint(wrong).is_err_and(|error| error.to_string().contains("schema")), "the schema admits {wrong}");
    }
    let render = |values: &str| {
        let mut helm = cluster::helm()?;
        helm.args(["template", "--set-json", values]).arg(cargo::workspace().join(cluster::CHART)).read()
    };
    // Helm reads JSON's numbers as floats, and a template prints a large one with an exponent.
    let settings = r#"{"ids":["7:1"],"kubelet_dir":"/k","max_size":2000000000,"needs_host":"crun","size":1000000}"#;
    let argument = format!("{:?}", format!("--runtime-settings={settings}"));
    ensure!(render(&format!("runtime.settings={settings}"))?.contains(&argument), "the pod lacks {argument}");
    ensure!(!render("runtime.enabled=true")?.contains("--runtime-settings"), "the defaults set the runtime's settings");
    Ok(())
}

pub(super) fn ansible_lint() -> Result<()> {
    setup::need(&[Need::ANSIBLE_LINT])?;
    // It leaves a cache behind, and Ansible wants a UTF-8 locale.
    let home = tempfile::tempdir()?;
    let mut lint = Command::new("ansible-lint");
    lint.current_dir(cargo::workspace().join("packaging/ansible"));
    lint.env("HOME", home.path()).env("XDG_CACHE_HOME", home.path()).env("LC_ALL", "C.UTF-8");
    lint.args([
        "--offline",
        "--nocolor",
        "--strict",
        "--profile=production",
        "--project-dir=.",
        "example.yml",
        "roles/isons",
    ]);
    lint.read().map(drop)
}
