//! Finds a Rust compiler that can target BPF.

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

const INSTALL_COMPILER: &str = "\
no Rust compiler here can build eBPF programs
  help: on Debian 12, run `apt-get install rustc-web libstd-rust-web-dev-bpf`
  help: elsewhere, run `rustup toolchain install nightly --component rust-src`
  help: or set ISONS_BPF_RUSTC to a rustc that has `core` built for BPF";

const INSTALL_LINKER: &str = "\
bpf-linker is not on PATH, or does not run
  help: on Debian 12, run `apt-get install llvm-22-dev`, then
        LLVM_PREFIX=/usr/lib/llvm-22 PATH=/usr/lib/llvm-22/bin:$PATH \\
          cargo install bpf-linker --locked --no-default-features --features llvm-22
  help: elsewhere, see https://github.com/aya-rs/bpf-linker";

pub(crate) enum Toolchain {
    /// A rustc that ships `core` for BPF, as Debian's does.
    Prebuilt(OsString),
    /// rustup's nightly, which builds `core` from `rust-src`.
    Nightly,
}

impl Toolchain {
    /// The first usable toolchain, or a message that names everything missing.
    pub(crate) fn find(target: &str) -> Result<Self, String> {
        println!("cargo::rerun-if-env-changed=ISONS_BPF_RUSTC");
        let candidates = match env::var_os("ISONS_BPF_RUSTC") {
            Some(chosen) => vec![chosen],
            None => ["/usr/bin/rustc".into()].into_iter().chain(env::var_os("RUSTC")).collect(),
        };
        let toolchain = candidates
            .into_iter()
            .find(|rustc| sysroot_has(&mut Command::new(rustc), &format!("{target}/lib")))
            .map(Self::Prebuilt)
            .or_else(|| sysroot_has(&mut nightly("rustc"), "src/rust").then_some(Self::Nightly));
        let linker = stdout(Command::new("bpf-linker").arg("--version"));
        match (toolchain, linker) {
            (Some(toolchain), Some(_)) => Ok(toolchain),
            (Some(_), None) => Err(INSTALL_LINKER.to_owned()),
            (None, Some(_)) => Err(INSTALL_COMPILER.to_owned()),
            (None, None) => Err(format!("{INSTALL_COMPILER}\nerror: {INSTALL_LINKER}")),
        }
    }

    pub(crate) fn cargo_build(&self) -> Command {
        match self {
            Self::Prebuilt(rustc) => {
                let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
                // aya-ebpf uses unstable features.
                cargo.arg("build").env("RUSTC", rustc).env("RUSTC_BOOTSTRAP", "1");
                cargo
            }
            Self::Nightly => {
                let mut cargo = nightly("cargo");
                cargo.args(["build", "-Zbuild-std=core"]).env_remove("RUSTC");
                cargo
            }
        }
    }
}

fn nightly(tool: &str) -> Command {
    let mut rustup = Command::new("rustup");
    rustup.args(["run", "nightly", tool]).env("RUSTUP_AUTO_INSTALL", "0");
    rustup
}

fn sysroot_has(rustc: &mut Command, path: &str) -> bool {
    stdout(rustc.args(["--print", "sysroot"]))
        .is_some_and(|root| PathBuf::from(root.trim_end()).join("lib/rustlib").join(path).is_dir())
}

fn stdout(command: &mut Command) -> Option<String> {
    let output = command.output().ok().filter(|output| output.status.success())?;
    String::from_utf8(output.stdout).ok()
}
