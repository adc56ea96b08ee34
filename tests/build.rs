//! Builds the shared library that the `ranges` and `oci` suites carry into their guests, where there is no compiler.

use std::env;
use std::path::Path;
use std::process::Command;

const SOURCE: &str = "ranges/directory_service.rs";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    let variable = |name| env::var(name).expect("cargo sets it");
    let status = Command::new(variable("RUSTC"))
        .args([SOURCE, "--edition=2024", "--crate-type=cdylib", "-Cstrip=symbols", "--target", &variable("TARGET")])
        .args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")))
        .args(variable("CARGO_ENCODED_RUSTFLAGS").split('\x1f').filter(|flag| flag.starts_with("--sysroot=")))
        .arg("-o")
        .arg(Path::new(&variable("OUT_DIR")).join("directory_service.so"))
        .status();
    assert!(status.expect("rustc runs").success(), "cannot build {SOURCE}");
}
