//! Compiles a binary of `ebpf/programs` from a build script, for embedding.
//!
//! aya-build is not used: it needs rustup's nightly, and gives each caller a target directory of its own.

#![forbid(unsafe_code)]

mod toolchain;

use std::path::{Path, PathBuf};
use std::{env, fs, process};

use toolchain::Toolchain;

/// Builds the binary `name` and leaves it at `$OUT_DIR/<name>.bpf.o`.
///
/// On failure, says why and ends the build script.
pub fn build(name: &str) {
    if let Err(message) = try_build(name) {
        // Cargo shows these first, ahead of its own account of the failure.
        message.lines().for_each(|line| println!("cargo::error={line}"));
        process::exit(1);
    }
}

/// Whether this machine has a Rust compiler that can target BPF.
pub fn has_compiler() -> bool {
    Toolchain::find_compiler("bpfel-unknown-none").is_some()
}

fn try_build(name: &str) -> Result<(), String> {
    let programs = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("programs");
    let out_dir = PathBuf::from(var("OUT_DIR")?);
    let target_dir = shared_target_dir(&out_dir, &var("TARGET")?);
    let target = match var("CARGO_CFG_TARGET_ENDIAN")?.as_str() {
        "big" => "bpfeb-unknown-none",
        _ => "bpfel-unknown-none",
    };
    let arch = format!("--cfg=bpf_target_arch=\"{}\"", var("CARGO_CFG_TARGET_ARCH")?);
    let flags = [&arch, "-Cdebuginfo=2", "-Clink-arg=--btf"].join("\x1f");

    let mut cargo = Toolchain::find(target)?.cargo_build();
    cargo
        .args(["--locked", "--release", "--bin", name, "--target", target, "--target-dir"])
        .arg(&target_dir)
        .current_dir(&programs)
        .env("CARGO_ENCODED_RUSTFLAGS", flags)
        // Set when the caller is being linted, and meant for the caller's compiler.
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("CARGO_BUILD_BUILD_DIR");
    let status = cargo.status().map_err(|error| format!("cannot run {cargo:?}: {error}"))?;
    if !status.success() {
        return Err(format!("the eBPF program `{name}` did not compile; the messages follow"));
    }

    let object = target_dir.join(target).join("release").join(name);
    fs::copy(&object, out_dir.join(format!("{name}.bpf.o")))
        .map_err(|error| format!("cannot copy {}: {error}", object.display()))?;

    let dep_info = fs::read_to_string(object.with_extension("d"))
        .map_err(|error| format!("cannot read the sources of {}: {error}", object.display()))?;
    let manifests = ["Cargo.toml", "Cargo.lock"].map(|file| programs.join(file));
    for path in sources(&dep_info).into_iter().chain(manifests) {
        println!("cargo::rerun-if-changed={}", path.display());
    }
    Ok(())
}

fn var(name: &str) -> Result<String, String> {
    env::var(name).map_err(|error| format!("{name}: {error}"))
}

/// `target/bpf`: one directory for every caller, profile and target, so that aya-ebpf compiles once.
fn shared_target_dir(out_dir: &Path, target: &str) -> PathBuf {
    // OUT_DIR is target/[TARGET/]PROFILE/build/PACKAGE/out.
    let mut above_profile = out_dir.ancestors().skip(4);
    above_profile.find(|dir| !dir.ends_with(target)).unwrap_or(out_dir).join("bpf")
}

/// The prerequisites of the make rule that cargo writes beside a binary.
fn sources(dep_info: &str) -> Vec<PathBuf> {
    let prerequisites = dep_info.split_once(": ").map_or("", |(_, rest)| rest);
    let unescaped = prerequisites.replace("\\ ", "\0");
    unescaped.split_whitespace().map(|path| path.replace('\0', " ").into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_profile_and_target_shares_one_directory() {
        let triple = "x86_64-unknown-linux-gnu";
        for profile in ["debug".to_owned(), format!("{triple}/release")] {
            let out_dir = format!("/src/target/{profile}/build/isons-guard-1f/out");
            assert_eq!(shared_target_dir(out_dir.as_ref(), triple), Path::new("/src/target/bpf"));
        }
    }

    #[test]
    fn a_source_path_may_hold_spaces() {
        let found = sources("/my\\ src/guard: /my\\ src/a.rs /b.rs\n");
        assert_eq!(found, [Path::new("/my src/a.rs"), Path::new("/b.rs")]);
    }
}
