//! What `cargo xtask` runs. It has no dependency, so it starts within seconds in a fresh clone.
//!
//! `cargo run` either hides the minutes that xtask takes to build, or adds two lines to every task's messages.
//! It would also build xtask's dependencies with features of their own, and so a second time.

#![forbid(unsafe_code)]

use std::error::Error;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::SystemTime;
use std::{env, fs};

use xtask_launcher::{modified, sources, without_own_package};

/// What shapes the build, besides the sources that cargo lists.
const MANIFESTS: [&str; 4] = ["Cargo.toml", "Cargo.lock", "xtask/Cargo.toml", ".cargo/config.toml"];

fn main() -> ExitCode {
    let Err(error) = launch();
    eprintln!("error: {error}");
    ExitCode::from(125)
}

fn launch() -> Result<std::convert::Infallible, Box<dyn Error>> {
    let own = env::var_os("CARGO_MANIFEST_DIR").map_or(env!("CARGO_MANIFEST_DIR").into(), PathBuf::from);
    let workspace = own.ancestors().nth(2).ok_or("the launcher is not in a checkout")?;
    let xtask = env::current_exe()?.with_file_name("xtask");
    let stamp = xtask.with_extension("stamp");
    if is_fresh(&xtask, &stamp, workspace).is_none() {
        let start = SystemTime::now();
        let mut cargo = without_own_package(Command::new(env::var_os("CARGO").unwrap_or("cargo".into())));
        if !cargo.current_dir(workspace).args(["build", "--workspace", "--bin=xtask"]).status()?.success() {
            return Err("xtask did not build".into());
        }
        fs::File::create(stamp)?.set_modified(start)?;
    }
    Err(Command::new(xtask)
        .args(env::args_os().skip(1))
        .env("CARGO_MANIFEST_DIR", workspace.join("xtask"))
        .exec()
        .into())
}

/// Whether `xtask` is this checkout's, and no source has changed since `stamp`. Asking cargo would slow every task.
fn is_fresh(xtask: &Path, stamp: &Path, workspace: &Path) -> Option<()> {
    let built = modified(stamp)?;
    let mut inputs = sources(xtask)?.into_iter().chain(MANIFESTS.map(|name| workspace.join(name)));
    let is_unchanged = |path: PathBuf| path.starts_with(workspace) && modified(&path).is_some_and(|time| time < built);
    (xtask.exists() && inputs.all(is_unchanged)).then_some(())
}
