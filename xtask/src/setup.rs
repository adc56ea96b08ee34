//! Installs what a task needs, when it first needs it. Nothing here ever removes a package.

mod needs;
mod packages;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::{env, fs};

use anyhow::{Result, ensure};

pub(crate) use self::needs::{Need, find_program};
use self::needs::{Sign, Tool};
use crate::heartbeat::Work;
use crate::process::{Run, privileged};
use crate::{cache, cargo};

const BPF_LINKER_VERSION: &str = "0.13.0";
const LLVM: &str = "/usr/lib/llvm-22";

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cargo xtask setup\n  cargo xtask setup --check")]
pub(crate) struct Args {
    /// Only say what is missing, with status 1 if anything is
    #[arg(long, conflicts_with = "refresh")]
    check: bool,

    /// Let names such as debian-latest move on to what Debian offers now
    #[arg(long)]
    refresh: bool,
}

pub(crate) fn run(args: &Args) -> Result<ExitCode> {
    if args.check {
        let missing = Missing::among(Need::ALL, &Distribution::current());
        if !missing.is_empty() {
            println!("Missing:{}", missing.describe());
            return Ok(ExitCode::FAILURE);
        }
    } else {
        need(Need::ALL)?;
    }
    if args.refresh {
        cache::forget_names()?;
    }
    eprintln!("Everything is installed.");
    Ok(ExitCode::SUCCESS)
}

/// Installs what `needs` lack, or names it where that cannot be done. With nothing missing it is quick and silent.
pub(crate) fn need(needs: &[Need]) -> Result<()> {
    let distribution = Distribution::current();
    let missing = || Missing::among(needs, &distribution);
    if missing().is_empty() {
        return Ok(());
    }
    ensure!(
        distribution.is_debian_like,
        "this task lacks:{}\n  help: install them and put them on PATH; on Debian the lab does that itself",
        missing().describe()
    );
    let _work = Work::start("Setting up");
    // Another task may be installing the same.
    let _lock = cache::lock(&cache::root()?.join("setup.lock"))?;
    let wanted = missing();
    if !wanted.is_empty() {
        eprintln!("Installing what is missing:{}", wanted.describe());
    }
    if !wanted.tools.is_empty() {
        packages::install(&wanted.packages(), &distribution.codename)?;
    }
    let left = missing();
    ensure!(left.tools.is_empty(), "this system's packages did not bring:{}", left.describe());
    if left.bpf_linker {
        install_bpf_linker()?;
    }
    Ok(())
}

pub(crate) fn update_package_lists() -> Result<()> {
    privileged("apt-get")?.arg("update").step("Updating the package lists")
}

/// A program that Debian keeps in /usr/sbin, off an ordinary user's PATH.
pub(crate) fn sbin(program: &str) -> Command {
    Command::new(find_program(program).unwrap_or(program.into()))
}

#[derive(Debug, PartialEq)]
struct Distribution {
    /// Whether apt and Debian's names for packages work here.
    is_debian_like: bool,
    codename: String,
}

impl Distribution {
    fn current() -> Self {
        Self::parse(&fs::read_to_string("/etc/os-release").unwrap_or_default())
    }

    fn parse(os_release: &str) -> Self {
        let value = |key| os_release.lines().find_map(|line| line.strip_prefix(key)).unwrap_or("").trim_matches('"');
        let mut family = value("ID_LIKE=").split(' ').chain([value("ID=")]);
        let is_debian_like = family.any(|name| name == "debian" || name == "ubuntu");
        Self { is_debian_like, codename: value("VERSION_CODENAME=").to_owned() }
    }
}

struct Missing {
    /// Each with its purpose.
    tools: Vec<(&'static str, Tool)>,
    bpf_linker: bool,
    has_packages: bool,
}

impl Missing {
    fn among(needs: &[Need], distribution: &Distribution) -> Self {
        let bpf_linker = needs.contains(&Need::EBPF) && find_program("bpf-linker").is_none();
        let needs = needs.iter().chain(bpf_linker.then_some(&Need::BPF_LINKER));
        let tools = needs.flat_map(|need| need.tools.iter().map(|tool| (need.purpose, *tool)));
        let tools = tools.filter(|(_, (_, sign))| distribution.is_debian_like || !matches!(sign, Sign::File(_)));
        let tools = tools.filter(|(_, (_, sign))| !sign.is_present()).collect();
        Self { tools, bpf_linker, has_packages: distribution.is_debian_like }
    }

    fn is_empty(&self) -> bool {
        self.tools.is_empty() && !self.bpf_linker
    }

    fn packages(&self) -> BTreeSet<&'static str> {
        self.tools.iter().map(|(_, (package, _))| *package).collect()
    }

    /// A line for each purpose, each after a newline.
    fn describe(&self) -> String {
        let mut text = String::new();
        for tools in self.tools.chunk_by(|a, b| a.0 == b.0) {
            let name = |(_, (package, sign)): &(_, Tool)| if self.has_packages { *package } else { sign.describe() };
            let mut names: Vec<_> = tools.iter().map(name).collect();
            names.dedup();
            text += &format!("\n  for {}: {}", tools[0].0, names.join(", "));
        }
        if self.bpf_linker {
            text += &format!("\n  for linking eBPF: bpf-linker {BPF_LINKER_VERSION}, from crates.io");
        }
        text
    }
}

fn install_bpf_linker() -> Result<()> {
    let path = env::var_os("PATH").unwrap_or_default();
    let path = [PathBuf::from(LLVM).join("bin")].into_iter().chain(env::split_paths(&path));
    cargo::command()
        .args(["install", "bpf-linker", "--locked", "--version", BPF_LINKER_VERSION])
        .args(["--no-default-features", "--features", "llvm-22"])
        // LLVM's library does the linker's work, so optimising its own code would only delay the first run.
        .envs([("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0"), ("CARGO_PROFILE_RELEASE_LTO", "off")])
        .env("CARGO_PROFILE_RELEASE_DEBUG", "false")
        .env("LLVM_PREFIX", LLVM)
        .env("PATH", env::join_paths(path)?)
        .step(&format!("Building bpf-linker {BPF_LINKER_VERSION}"))?;
    ensure!(find_program("bpf-linker").is_some(), "bpf-linker is installed, but cargo's bin directory is not on PATH");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const ABSENT: Need = Need {
        purpose: "a test",
        tools: &[
            ("dash", Sign::Program("sh")),
            ("first", Sign::Program("isons-absent")),
            ("second-dev", Sign::File("/isons-absent.h")),
        ],
    };

    #[test]
    fn debian_and_its_offspring_get_packages() {
        let debian = Distribution::parse("VERSION_CODENAME=trixie\nID=debian\n");
        assert_eq!(debian, Distribution { is_debian_like: true, codename: "trixie".into() });
        assert!(Distribution::parse("ID=mint\nID_LIKE=\"ubuntu debian\"\n").is_debian_like);
        assert_eq!(Missing::among(&[ABSENT], &debian).describe(), "\n  for a test: first, second-dev");
    }

    #[test]
    fn another_distribution_is_asked_only_for_programs() {
        let other = Distribution::parse("ID=fedora\n");
        assert_eq!(Missing::among(&[ABSENT], &other).describe(), "\n  for a test: isons-absent");
        assert!(Missing::among(&[Need::BINDINGS], &other).is_empty());
    }
}
