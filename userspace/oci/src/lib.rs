//! `isons-oci`: an OCI runtime that gives every container a user namespace of its own.
//!
//! It makes the namespace, attaches the container's files to it by idmapped mounts, and passes an
//! edited copy of the config to crun. Those mounts lie in a mount namespace that ends with the call,
//! and only the container's processes keep the user namespace alive, so a runtime that is killed
//! leaves neither behind.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod args;
mod cgroup;
mod config;
mod create;
mod crun;
mod handover;
mod holders;
mod ids;
mod init_system;
mod kubelet;
mod lifecycle;
mod mounts;
mod name;
mod network;
mod probe;
mod process;
mod record;
mod report;
mod request;
mod sharing;
mod space;

use std::process::ExitCode;

use anyhow::Result;

use crate::args::{Action, Invocation};
use crate::crun::Crun;
pub use crate::crun::find_program;
pub use crate::probe::isolates_overlays;
pub use crate::record::{Container, containers};

const USAGE: &str = "\
An OCI runtime that gives every container a user namespace of its own

Usage: isons-oci [--root DIR] [--log FILE] [--log-format text|json] [--systemd-cgroup] COMMAND ...

Commands: create, start, run, exec, state, list, ps, kill, pause, resume, update, delete, features, spec
They take runc's options, and `isons-oci COMMAND --help` lists them. crun does the work.

Container engines call this program. `isons oci install ENGINE` registers it with one.";

/// The program: acts on this process's arguments, and returns its exit status.
pub fn main() -> ExitCode {
    let words: Vec<_> = std::env::args_os().skip(1).collect();
    let (globals, invocation) = args::parse(&words);
    match invocation.and_then(|invocation| dispatch(&invocation)) {
        Ok(status) => ExitCode::from(status),
        Err(error) => {
            report::error(&globals, &error);
            ExitCode::FAILURE
        }
    }
}

fn dispatch(invocation: &Invocation) -> Result<u8> {
    match &invocation.action {
        Action::Help => report::print(USAGE),
        Action::HandOverCgroup => handover::cgroup_hook().map(|()| 0),
        Action::Version => {
            report::print(concat!("isons-oci version ", env!("CARGO_PKG_VERSION")))?;
            Crun::find(invocation)?.replace_us()
        }
        Action::Create(target) => create::create(&Crun::find(invocation)?, target),
        Action::Exec(target) => lifecycle::exec(&Crun::find(invocation)?, target),
        Action::Switch(target) => lifecycle::switch(&Crun::find(invocation)?, target),
        Action::Delete(target) => lifecycle::delete(&Crun::find(invocation)?, target),
        Action::PassOnFor(id) => lifecycle::pass_on(&Crun::find(invocation)?, id),
        Action::PassOn => Crun::find(invocation)?.replace_us(),
    }
}
