//! One module for each subcommand.

mod daemon;
mod doctor;
mod events;
mod generate;
mod guard;
mod list;
mod map;
mod node;
mod oci;
mod range;
mod run;
mod shift;
mod subid;
mod who;

use std::path::Path;
use std::process::ExitCode;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Refuse overlapping uid and gid maps, system-wide
    Guard(guard::Args),
    /// Show the live user namespaces as a tree
    List(list::Args),
    /// Name what holds a host id
    Who(who::Args),
    /// Show what the guard refused, or would have refused
    Events(events::Args),
    /// Serve the broker, the event log and metrics
    Daemon(daemon::Args),
    /// Run a command in a new user namespace
    Run(run::Args),
    /// Give the containers of Docker, podman or containerd ids of their own
    Oci(oci::Args),
    /// Set up a Kubernetes node, from the Helm chart's pod
    Node(node::Args),
    /// Read, check and edit /etc/subuid and /etc/subgid
    Subid(subid::Args),
    /// Allocate named id ranges that overlap nothing
    Range(range::Args),
    /// Compose, convert and check uid and gid maps
    Map(map::Args),
    /// Re-own a directory tree from one map to another
    Shift(shift::Args),
    /// Say which modes this host can use, and how to fix the others
    Doctor(doctor::Args),
    /// Write the manual pages and shell completions
    Generate(generate::Args),
}

impl Command {
    pub(crate) fn run(self, root: Option<&Path>) -> anyhow::Result<ExitCode> {
        match self {
            Self::Guard(args) => guard::run(args, root),
            Self::List(args) => list::run(args, root),
            Self::Who(args) => who::run(args, root),
            Self::Events(args) => events::run(args, root),
            Self::Daemon(args) => daemon::run(args, root),
            Self::Run(args) => run::run(args, root),
            Self::Oci(args) => oci::run(args, root),
            Self::Node(args) => node::run(args, root),
            Self::Subid(args) => subid::run(args, root),
            Self::Range(args) => range::run(args, root),
            Self::Map(args) => map::run(args, root),
            Self::Shift(args) => shift::run(args, root),
            Self::Doctor(args) => doctor::run(args, root),
            Self::Generate(args) => generate::run(&args),
        }
    }

    /// `run` passes on its command's status, so its own failure needs a number of its own.
    pub(crate) fn failure_status(&self) -> ExitCode {
        match self {
            Self::Run(_) => ExitCode::from(125),
            _ => ExitCode::FAILURE,
        }
    }
}
