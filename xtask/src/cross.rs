//! Building Rust programs for arm64, and finding the libraries that they need there.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::apt;
use crate::arch::Arch;
use crate::process::Run;

const TARGET: &str = "aarch64-unknown-linux-gnu";
/// What cargo's settings for that target start with.
const SETTINGS: &str = "CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU";

/// Makes `cargo` build for arm64: with rustup's standard library if that is there, and else with Debian's compiler.
pub(crate) fn configure(cargo: &mut Command) -> Result<()> {
    cargo.arg(format!("--target={TARGET}")).env(format!("{SETTINGS}_LINKER"), Arch::Arm64.tool("gcc"));
    let library = Command::new("rustc").args(["--print=target-libdir", "--target", TARGET]).read()?;
    if Path::new(&library).is_dir() {
        return Ok(());
    }
    let version = Command::new("dpkg-query").args(["--showformat=${Version}", "--show", "rustc-web"]).read();
    let debians = version.and_then(|version| apt::unpacked(Arch::Arm64, &[&format!("libstd-rust-web-dev={version}")]));
    let root =
        debians.with_context(|| format!("Rust lacks its library for arm64; run `rustup target add {TARGET}`"))?;
    // Unlike the other ways to pass flags, this one takes a path with spaces.
    let sysroot = toml::Value::from(vec![format!("--sysroot={}", root.join("usr").display())]);
    cargo.env("RUSTC", "/usr/bin/rustc").arg(format!("--config=target.{TARGET}.rustflags={sysroot}"));
    Ok(())
}

/// The cross compiler's copy of each library that `program` needs, the dynamic linker among them.
///
/// A library that the compiler lacks is left to the guest to miss, and so is a program for another machine.
pub(crate) fn libraries(program: &Path) -> Result<BTreeSet<PathBuf>> {
    let (mut found, mut unread) = (BTreeSet::new(), vec![program.to_owned()]);
    while let Some(file) = unread.pop() {
        let listing = Command::new(Arch::Arm64.tool("objdump")).arg("--private-headers").arg(file).read();
        for name in listing.unwrap_or_default().lines().filter_map(|line| line.trim().strip_prefix("NEEDED")) {
            let mut gcc = Command::new(Arch::Arm64.tool("gcc"));
            let library = PathBuf::from(gcc.arg(format!("-print-file-name={}", name.trim())).read()?);
            if library.is_absolute() && found.insert(library.clone()) {
                unread.push(library);
            }
        }
    }
    Ok(found)
}
