//! `cargo xtask`: sets up, builds, boots, tests and compares. This file only dispatches.

#![forbid(unsafe_code)]

mod apt;
mod arch;
mod bench;
mod bindings;
mod cache;
mod cargo;
mod cluster;
mod compare;
mod cross;
mod deb;
mod demo;
mod heartbeat;
mod image;
mod kernel;
mod process;
mod selftests;
mod setup;
mod test;
mod vm;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::cargo::{Profile, Programs};

/// The lab: sets up, builds, boots QEMU, tests and compares
#[derive(Parser)]
#[command(bin_name = "cargo xtask", max_term_width = 100)]
#[command(after_help = "Examples:\n  cargo xtask demo\n  cargo xtask test\n  cargo xtask vm -- isons list")]
enum Task {
    /// Install what the default tests need; each other task installs only its own share
    Setup(setup::Args),
    /// Show the guard refusing an overlap, and isolated namespaces at work
    #[command(after_help = "Examples:\n  cargo xtask demo\n  cargo xtask demo --cluster")]
    Demo {
        /// Show the Helm chart on a Kubernetes cluster instead; this needs micromamba
        #[arg(long)]
        cluster: bool,
    },
    /// Build target/release/isons
    #[command(after_help = "Example:\n  cargo xtask build && target/release/isons doctor")]
    Build,
    /// Run format, lint, host tests and guest tests
    Test(test::Args),
    /// Run a command as root in a throwaway guest
    Vm(vm::Args),
    /// Build kernels, and edit, export, check and package the patches
    Kernel(kernel::Args),
    /// Generate the clone3 bindings from the series
    #[command(after_help = "Example:\n  cargo xtask kernel export && cargo xtask bindings")]
    Bindings,
    /// Run a benchmark, and print its ratios
    Bench(bench::Args),
    /// Boot each mode, and measure what it protects, costs and breaks
    Compare(compare::Args),
    /// Build target/debian/isons_*.deb
    #[command(after_help = "Example:\n  cargo xtask deb && sudo apt install ./target/debian/isons_*.deb")]
    Deb {
        /// The machine that the package is for
        #[arg(long, value_enum, default_value_t)]
        arch: arch::Arch,
    },
    /// Build target/image/isons.tar, the Helm chart's container image
    #[command(after_help = "Example:\n  cargo xtask image && sudo ctr -n k8s.io images import target/image/isons.tar")]
    Image,
}

impl Task {
    fn run(self) -> Result<ExitCode> {
        match self {
            Self::Setup(args) => return setup::run(&args),
            Self::Demo { cluster } => demo::run(cluster)?,
            Self::Build => println!("{}", Programs::build(Profile::Release, &[])?.get("isons")?.display()),
            Self::Test(args) => return test::run(&args),
            Self::Vm(args) => return vm::run(args).map(ExitCode::from),
            Self::Kernel(args) => kernel::run(args)?,
            Self::Bindings => bindings::update()?,
            Self::Bench(args) => bench::run(args)?,
            Self::Compare(args) => compare::run(&args)?,
            Self::Deb { arch } => println!("{}", deb::run(arch)?.display()),
            Self::Image => println!("{}", image::run()?.display()),
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn main() -> ExitCode {
    let task = Task::parse();
    // `vm` passes on its command's status, so its own failure needs a number of its own.
    let failure = if matches!(task, Task::Vm(_)) { ExitCode::from(125) } else { ExitCode::FAILURE };
    task.run().unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        failure
    })
}

#[cfg(test)]
mod examples;
