//! What xtask shares with its launcher.

#![forbid(unsafe_code)]

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;
use std::{env, fs};

/// Removes the variables in which `cargo run` describes the running package.
///
/// Build scripts that watch them would otherwise run again after every plain `cargo build`.
pub fn without_own_package(mut command: Command) -> Command {
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
            command.env_remove(name);
        }
    }
    command
}

/// The files that cargo built `program` from, apart from manifests and what the registries hold.
pub fn sources(program: &Path) -> Option<Vec<PathBuf>> {
    let rule = fs::read_to_string(program.with_extension("d")).ok()?.replace("\\ ", "\0");
    Some(rule.split_once(": ")?.1.split_whitespace().map(|path| PathBuf::from(path.replace('\0', " "))).collect())
}

/// When `path` was last changed, if it is there.
pub fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().and_then(|file| file.modified()).ok()
}
