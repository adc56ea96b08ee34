//! What xtask shares with its launcher.

#![forbid(unsafe_code)]

use std::env;
use std::process::Command;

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
