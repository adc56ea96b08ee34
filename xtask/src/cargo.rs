//! Builds the workspace's own programs.

use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use xtask_launcher::without_own_package;

use crate::arch::Arch;
use crate::heartbeat::{self, Work};
use crate::setup::{self, Need};

/// The top of the checkout.
pub(crate) fn workspace() -> PathBuf {
    // `cargo run` names the checkout that is in use, which a shared target directory would not.
    let manifest = env::var_os("CARGO_MANIFEST_DIR").map_or(env!("CARGO_MANIFEST_DIR").into(), PathBuf::from);
    manifest.parent().unwrap_or(Path::new("/")).to_owned()
}

/// Where cargo builds, which is where it put this program.
pub(crate) fn target_directory() -> Result<PathBuf> {
    Ok(env::current_exe()?.ancestors().nth(2).context("no target directory")?.to_owned())
}

/// Cargo, at the top of the checkout.
pub(crate) fn command() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    command.current_dir(workspace());
    without_own_package(command)
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Profile {
    Dev,
    Release,
}

impl Profile {
    /// Release, unless `ISONS_PROFILE=dev` asks for quicker builds.
    pub(crate) fn from_env() -> Result<Self> {
        match env::var("ISONS_PROFILE").as_deref() {
            Err(_) | Ok("" | "release") => Ok(Self::Release),
            Ok("dev") => Ok(Self::Dev),
            Ok(other) => bail!("ISONS_PROFILE is {other:?}; it takes dev or release"),
        }
    }
}

/// The programs that one build made, by target name.
#[derive(Clone)]
pub(crate) struct Programs {
    pub(crate) arch: Arch,
    pub(crate) paths: BTreeMap<String, PathBuf>,
}

impl Programs {
    /// Builds what every guest has, and the further binaries `extra`.
    pub(crate) fn build(profile: Profile, extra: &[&str]) -> Result<Self> {
        Self::build_targets(Arch::X86_64, profile, extra.iter().map(|name| format!("--bin={name}")))
    }

    /// Builds what every guest has, and what cargo's flags `targets` select.
    pub(crate) fn build_targets(
        arch: Arch,
        profile: Profile,
        targets: impl IntoIterator<Item = String>,
    ) -> Result<Self> {
        #[derive(Deserialize)]
        struct Artifact {
            target: Target,
            executable: PathBuf,
        }
        #[derive(Deserialize)]
        struct Target {
            name: String,
        }

        setup::need(&[Need::EBPF])?;
        setup::need(arch.needs_to_compile())?;
        let mut cargo = command();
        // Always the whole workspace, so that features resolve the same way and dependencies build once.
        cargo.args(["build", "--workspace", "--bin=isons", "--bin=isons-oci", "--bin=isons-guest-init"]).args(targets);
        if matches!(profile, Profile::Release) {
            cargo.arg("--release");
        }
        if arch.is_foreign() {
            crate::cross::configure(&mut cargo)?;
        }
        let output = run_showing_work(cargo.arg("--message-format=json-render-diagnostics"))?;
        let artifacts = output.lines().filter_map(|line| serde_json::from_str::<Artifact>(line).ok());
        Ok(Self { arch, paths: artifacts.map(|artifact| (artifact.target.name, artifact.executable)).collect() })
    }

    pub(crate) fn get(&self, name: &str) -> Result<&Path> {
        self.paths.get(name).map(PathBuf::as_path).with_context(|| format!("cargo built no program named {name}"))
    }
}

/// Passes on cargo's messages but for the closing one, so that a build with nothing to do is silent.
fn run_showing_work(cargo: &mut Command) -> Result<String> {
    use std::io::{BufRead, BufReader};

    let mut child = cargo.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().context("cannot run cargo")?;
    let _work = Work::start("Building isons");
    let messages = BufReader::new(child.stderr.take().context("cargo has no stderr")?);
    let relay = std::thread::spawn(|| {
        let work = messages.lines().map_while(Result::ok).filter(|line| !line.trim_start().starts_with("Finished"));
        for line in work {
            eprintln!("{line}");
            heartbeat::shown();
        }
    });
    let output = child.wait_with_output()?;
    ensure!(relay.join().is_ok() && output.status.success(), "the build failed");
    Ok(String::from_utf8(output.stdout)?)
}
