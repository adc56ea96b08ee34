//! Finds a Rust compiler that can target BPF.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

const COMPILER: &str = "a Rust compiler that can target BPF";
const COMPILER_ON_DEBIAN: &str = "for the compiler, run `apt-get install rustc-web libstd-rust-web-dev-bpf`";
const COMPILER_ANYWHERE: &str = "for the compiler, run `rustup toolchain install nightly --component rust-src`, \
                                 or set ISONS_BPF_RUSTC to a rustc that has `core` built for BPF";

const LINKER: &str = "bpf-linker on PATH";
const LINKER_ON_DEBIAN: &str = "for the linker, run `apt-get install llvm-22-dev`, and then \
                                `LLVM_PREFIX=/usr/lib/llvm-22 PATH=/usr/lib/llvm-22/bin:$PATH \
                                cargo install bpf-linker --locked --version 0.13.0 \
                                --no-default-features --features llvm-22`";
const LINKER_ANYWHERE: &str = "for the linker, see https://github.com/aya-rs/bpf-linker";

pub(crate) enum Toolchain {
    /// A rustc that ships `core` for BPF, as Debian's does.
    Prebuilt(OsString),
    /// rustup's nightly, which builds `core` from `rust-src`.
    Nightly,
}

impl Toolchain {
    /// The first usable toolchain, or a message whose first line names everything that is missing.
    pub(crate) fn find(target: &str) -> Result<Self, String> {
        println!("cargo::rerun-if-env-changed=ISONS_BPF_RUSTC");
        let has_linker = stdout(Command::new("bpf-linker").arg("--version")).is_some();
        match Self::find_compiler(target) {
            Some(toolchain) if has_linker => Ok(toolchain),
            found => Err(describe_lack(found.is_some(), has_linker, Path::new("/etc/debian_version").exists())),
        }
    }

    pub(crate) fn find_compiler(target: &str) -> Option<Self> {
        let candidates = match env::var_os("ISONS_BPF_RUSTC") {
            Some(chosen) => vec![chosen],
            None => ["/usr/bin/rustc".into()].into_iter().chain(env::var_os("RUSTC")).collect(),
        };
        candidates
            .into_iter()
            .find(|rustc| sysroot_has(&mut Command::new(rustc), &format!("{target}/lib")))
            .map(Self::Prebuilt)
            .or_else(|| sysroot_has(&mut nightly("rustc"), "src/rust").then_some(Self::Nightly))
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

fn describe_lack(has_compiler: bool, has_linker: bool, on_debian: bool) -> String {
    let parts = [
        (has_compiler, COMPILER, COMPILER_ON_DEBIAN, COMPILER_ANYWHERE),
        (has_linker, LINKER, LINKER_ON_DEBIAN, LINKER_ANYWHERE),
    ];
    let (mut names, mut help) = (Vec::new(), String::new());
    for (_, name, debian, anywhere) in parts.into_iter().filter(|(present, ..)| !present) {
        names.push(name);
        if on_debian {
            help += &format!("\nhelp: on Debian 12 or 13, {debian}\nhelp: elsewhere, {anywhere}");
        } else {
            help += &format!("\nhelp: {anywhere}");
        }
    }
    format!("building isons needs {}{help}", names.join(", and "))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_line_names_all_that_is_missing_and_nothing_else() {
        let first = |compiler, linker| describe_lack(compiler, linker, true).lines().next().map(str::to_owned);
        assert_eq!(first(true, false), Some(format!("building isons needs {LINKER}")));
        assert_eq!(first(false, false), Some(format!("building isons needs {COMPILER}, and {LINKER}")));
        assert!(!describe_lack(false, true, false).contains("apt-get"));
    }
}
