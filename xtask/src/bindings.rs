//! The clone3 bindings. They are committed, so that building isons needs no kernel source.

use std::fs;

use anyhow::{Result, ensure};

use crate::cargo;
use crate::kernel::Linux;
use crate::kernel::source::Source;
use crate::process::Run;

const HEADER: &str = "include/uapi/linux/sched.h";
const BINDINGS: &str = "userspace/sys/src/bindings.rs";

pub(crate) fn update() -> Result<()> {
    fs::write(cargo::workspace().join(BINDINGS), generate()?)?;
    eprintln!("Wrote {BINDINGS}");
    Ok(())
}

pub(crate) fn check() -> Result<()> {
    ensure!(
        fs::read_to_string(cargo::workspace().join(BINDINGS))? == generate()?,
        "{BINDINGS} has drifted from {HEADER} in the series\n  help: run `cargo xtask bindings`"
    );
    Ok(())
}

fn generate() -> Result<String> {
    crate::setup::need(&[crate::setup::Need::BINDINGS])?;
    let source = Source::open(Linux::Main)?;
    let tree = source.series_tree()?;
    let scratch = tempfile::tempdir()?;
    let [header, bindings] = ["sched.h", "bindings.rs"].map(|name| scratch.path().join(name));
    fs::write(&header, source.git().args(["cat-file", "blob", &format!("{tree}:{HEADER}")]).read()?)?;
    fs::write(&bindings, cargo::command().args(["run", "--quiet", "--package", "isons-bindgen"]).arg(header).read()?)?;
    std::process::Command::new("rustfmt")
        .args(["--edition", "2024", "--config-path"])
        .args([&cargo::workspace(), &bindings])
        .read()?;
    Ok(fs::read_to_string(bindings)?)
}
