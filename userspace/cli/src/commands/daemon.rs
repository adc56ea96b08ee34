//! `isons daemon`.

use std::convert::Infallible;
use std::future::pending;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use isons_broker::{Limits, NamedPool, Options, Server};
use isons_guard::{MetricsAddress, MetricsServer};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  isons daemon
  isons daemon --metrics 9477
  isons daemon --pool 3221225472:268435456
  isons daemon --no-broker --metrics /run/isons/metrics
  isons daemon --serve-systemd-paths --ranges-per-user 1000")]
pub(crate) struct Args {
    /// Serve Prometheus metrics on a loopback port, on ADDRESS:PORT, or on a Unix socket's path
    #[arg(long, value_name = "WHERE")]
    metrics: Option<MetricsAddress>,

    /// Only log the guard's events and serve the metrics
    #[arg(long, conflicts_with_all = ["serve_systemd_paths", "pool", "ranges_per_user", "connections_per_user", "images_per_user"])]
    no_broker: bool,

    /// Be a broker only if the service manager passes a socket, or with --serve-systemd-paths
    #[arg(long)]
    broker_if_activated: bool,

    /// Lend these ids in place of systemd's. Beside a directory service, no others are lent
    #[arg(long, value_name = "START:COUNT")]
    pool: Option<NamedPool>,

    /// Also listen on the sockets of systemd-nsresourced and systemd-mountfsd, where those do not run
    #[arg(long)]
    serve_systemd_paths: bool,

    /// Who may mount a signed image without a user namespace
    #[arg(long, value_name = "WHO", env = "ISONS_HOST_MOUNTS", default_value = "root")]
    host_mounts: HostMounts,

    /// How many namespaces and delegated ranges one user may have with the broker
    #[arg(long, value_name = "N", default_value_t = 128)]
    ranges_per_user: usize,

    /// How many connections one user may hold
    #[arg(long, value_name = "N", default_value_t = 32)]
    connections_per_user: usize,

    /// How many image partitions one user may have mounted
    #[arg(long, value_name = "N", default_value_t = 16)]
    images_per_user: usize,

    /// Take a stopped broker's programs out of the kernel and exit, unless a namespace has a lease
    #[arg(long, exclusive = true)]
    unload: bool,

    /// Also log each refused call
    #[arg(long, short)]
    verbose: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum HostMounts {
    /// Only root, as with systemd-mountfsd
    Root,
    /// Every user
    All,
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    ensure!(root.is_none(), "the daemon serves the running system only\n  help: leave out --root");
    let activated = isons_sys::activation::take_sockets()?;
    ensure!(
        !args.no_broker || activated.is_empty(),
        "with --no-broker nobody would answer on the service manager's socket\n  \
         help: run `systemctl disable --now isons-daemon.socket isons-daemon-systemd.socket`"
    );
    ensure!(nix::unistd::geteuid().is_root(), "the daemon must run as root\n  help: run `sudo isons daemon`");
    if args.unload {
        isons_broker::unload()?;
        return Ok(ExitCode::SUCCESS);
    }
    start_log(args.verbose);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(Server::THREADS)
        .build()
        .context("cannot start the runtime")?;
    let outcome = runtime.block_on(serve(&args, activated));
    // A client may keep its thread for as long as it likes. No state is lost by not waiting.
    runtime.shutdown_background();
    outcome.map(|()| ExitCode::SUCCESS)
}

/// Until a signal asks it to stop.
async fn serve(args: &Args, activated: Vec<OwnedFd>) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // First, since a taken port shows at once, and the broker's programs take a while to load.
    let metrics = match &args.metrics {
        Some(address) => Some((MetricsServer::bind(address).await?, address)),
        None => None,
    };
    let is_asked_for = !args.broker_if_activated || !activated.is_empty() || args.serve_systemd_paths;
    if !is_asked_for && !args.no_broker {
        tracing::info!("the broker is off; `systemctl enable --now isons-daemon.socket` opens it to every local user");
    }
    let broker =
        (is_asked_for && !args.no_broker).then(|| Server::start(&args.broker_options(), activated)).transpose()?;
    isons_sys::heap::trim();
    let broker = async {
        let Some(server) = broker else { return pending().await };
        tracing::info!("the broker listens on {}", isons_broker::SOCKET);
        server.run().await
    };
    let metrics = async {
        let Some((server, address)) = metrics else { return pending::<Infallible>().await };
        tracing::info!("serving metrics on {address}");
        server.serve().await
    };
    tokio::select! {
        ended = broker => Ok(ended?),
        never = metrics => match never {},
        never = isons_guard::log_events(|_| String::new()) => match never {},
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

impl Args {
    fn broker_options(&self) -> Options {
        Options {
            serve_systemd_paths: self.serve_systemd_paths,
            host_mounts_for_all: self.host_mounts == HostMounts::All,
            pool: self.pool.clone(),
            limits: Limits {
                ranges: self.ranges_per_user,
                connections: self.connections_per_user,
                images: self.images_per_user,
            },
        }
    }
}

pub(super) fn start_log(verbose: bool) {
    let level = if verbose { Level::DEBUG } else { Level::INFO };
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(level).with_target(false);
    // The journal has its own clock.
    match std::env::var_os("JOURNAL_STREAM") {
        Some(_) => log.without_time().init(),
        None => log.init(),
    }
}
