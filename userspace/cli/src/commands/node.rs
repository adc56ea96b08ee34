//! `isons node`.

use std::ffi::OsString;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use isons_guard::{Config, MAX_CAPACITY, MetricsAddress, MetricsServer, Mode};
use isons_node::{ContainerdValues, GuardValues, Node, Settings};

use crate::output;

#[derive(clap::Args)]
#[command(after_help = "The Helm chart's pods run these.\n\nExample:\n  isons node exec doctor")]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Set this pod's node up, and then log the guard's events and serve its metrics
    #[command(after_help = "Example:\n  isons node serve --name worker-1 --mode enforce --runtime")]
    Serve(Box<Serve>),
    /// Run another isons command on this pod's node
    #[command(after_help = "Example:\n  isons node exec list --json")]
    Exec {
        /// The command and its options, as after `isons`
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        words: Vec<OsString>,
    },
    /// Start a container on this pod's node, as `serve` does before it labels the node ready
    #[command(after_help = "Example:\n  isons node try")]
    Try,
    /// Have every pod of the chart's DaemonSet clean its node up, and wait for that
    #[command(after_help = "Example:\n  isons node uninstall --namespace isons --daemon-set isons")]
    Uninstall {
        /// The Kubernetes namespace of the DaemonSet
        #[arg(long)]
        namespace: String,

        /// Its name
        #[arg(long, value_name = "NAME")]
        daemon_set: String,

        /// How long to wait
        #[arg(long, value_name = "SECONDS", default_value_t = 240)]
        timeout: u64,
    },
}

#[derive(clap::Args)]
struct Serve {
    /// The node's name in the cluster
    #[arg(long)]
    name: String,

    /// `audit` only records what `enforce` refuses [default: the node's, else audit]
    #[arg(long, value_parser = super::guard::mode_parser())]
    mode: Option<Mode>,

    /// `strict`, `compatible` or a policy's text [default: the node's own, else compatible]
    #[arg(long, env = "ISONS_POLICY", hide_env_values = true)]
    policy: Option<String>,

    /// How many namespaces may hold ids at once [default: the node's, else 125000]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_CAPACITY)))]
    capacity: Option<u32>,

    /// Install isons-oci and register it with containerd; without this, an earlier pod's copy is removed
    #[arg(long)]
    runtime: bool,

    /// Values for /etc/isons/oci.toml, as a JSON object; the node keeps its own for the other keys
    #[arg(long, value_name = "JSON", requires = "runtime")]
    runtime_settings: Option<Settings>,

    /// containerd's main config file on the node [default: the one that its unit names]
    #[arg(long, value_name = "PATH", requires = "runtime")]
    containerd_config: Option<PathBuf>,

    /// containerd's systemd unit [default: containerd]
    #[arg(long, value_name = "NAME", requires = "runtime")]
    containerd_unit: Option<String>,

    /// The address on which to serve /metrics and /ready
    #[arg(long, default_value = "127.0.0.1")]
    address: IpAddr,

    /// Their port
    #[arg(long, default_value_t = 9477)]
    port: u16,

    /// Undo the set-up instead, and be ready once that is done
    #[arg(long, env = "ISONS_CLEAN_UP", hide_env_values = true)]
    clean_up: bool,
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    ensure!(root.is_none(), "these commands work on a running cluster\n  help: leave out --root");
    match args.action {
        Action::Serve(options) => match isons_node::hand_over_to_child()? {
            Some(status) => return Ok(status.into()),
            None => serve(*options)?,
        },
        Action::Exec { words } => {
            let cli = <crate::Cli as clap::Parser>::parse_from(["isons".into()].into_iter().chain(words));
            isons_node::enter()?;
            return cli.command.run(cli.root.as_deref());
        }
        Action::Try => {
            super::daemon::start_log(false);
            isons_node::try_runtime()?;
            output::line("The runtime can start a pod on this node.")?;
        }
        Action::Uninstall { namespace, daemon_set, timeout } => {
            super::daemon::start_log(false);
            output::line(match &isons_node::uninstall(&namespace, &daemon_set, Duration::from_secs(timeout))?[..] {
                [] => "isons has left every node.".to_owned(),
                nodes => format!(
                    "The runtime is kept on these nodes, because pods still use it: {}. \
                     Once those pods are gone, install and uninstall the chart again.",
                    nodes.join(", ")
                ),
            })?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Until a signal ends the process. The guard and the runtime are the node's, and stay.
fn serve(options: Serve) -> anyhow::Result<()> {
    let Serve { name, mode, policy, capacity, runtime, runtime_settings, address, port, clean_up, .. } = options;
    let containerd = ContainerdValues { config: options.containerd_config, unit: options.containerd_unit };
    super::daemon::start_log(false);
    let node = Node::new(name)?.with_settings(runtime_settings.unwrap_or_default()).with_containerd(containerd);
    let config = match clean_up {
        true => node.clean_up().map(|()| None),
        false => node.set_up(&GuardValues { mode, policy, capacity }, runtime).map(Some),
    }?;
    isons_sys::heap::trim();
    let tasks =
        tokio::runtime::Builder::new_current_thread().enable_all().build().context("cannot start the runtime")?;
    tasks.block_on(async {
        let server = MetricsServer::bind(&MetricsAddress::Tcp((address, port).into())).await?;
        tokio::select! {
            never = server.serve_with_readiness(move || obstacle(config.as_ref()?)) => match never {},
            never = isons_guard::log_events(isons_node::pods_of) => match never {},
        }
    })
}

/// kubelet shows only the status of a probe, so the reason also goes to the log.
fn obstacle(config: &Config) -> Option<String> {
    let obstacle = match isons_guard::is_in_force(config) {
        Ok(true) => return None,
        Ok(false) => "the node's guard was stopped or changed; delete this pod to bring the chart's back".to_owned(),
        Err(error) => error.to_string(),
    };
    tracing::warn!("not ready: {obstacle}");
    Some(obstacle)
}
