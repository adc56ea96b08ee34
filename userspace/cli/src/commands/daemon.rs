//! `isons daemon`.

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use isons_broker::{Limits, Options, Server};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  isons daemon\n  isons daemon --serve-systemd-paths --ranges-per-user 1000")]
pub(crate) struct Args {
    /// Also listen on the sockets of systemd-nsresourced and systemd-mountfsd, where those do not run
    #[arg(long)]
    serve_systemd_paths: bool,

    /// How many namespaces one user may have with the broker
    #[arg(long, value_name = "N", default_value_t = 128)]
    ranges_per_user: usize,

    /// How many connections one user may hold
    #[arg(long, value_name = "N", default_value_t = 32)]
    connections_per_user: usize,

    /// How many image partitions one user may have mounted
    #[arg(long, value_name = "N", default_value_t = 16)]
    images_per_user: usize,

    /// Also log each refused call
    #[arg(long, short)]
    verbose: bool,
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    ensure!(root.is_none(), "the daemon serves the running system only\n  help: leave out --root");
    let activated = isons_sys::activation::take_sockets()?;
    start_log(args.verbose);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(Server::THREADS)
        .build()
        .context("cannot start the runtime")?;
    let outcome = runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let options = Options {
            serve_systemd_paths: args.serve_systemd_paths,
            limits: Limits {
                ranges: args.ranges_per_user,
                connections: args.connections_per_user,
                images: args.images_per_user,
            },
        };
        let server = Server::start(&options, activated)?;
        tracing::info!("the broker listens on {}", isons_broker::SOCKET);
        tokio::select! {
            ended = server.run() => ended?,
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        Ok(ExitCode::SUCCESS)
    });
    // A client may keep its thread for as long as it likes. No state is lost by not waiting.
    runtime.shutdown_background();
    outcome
}

fn start_log(verbose: bool) {
    let level = if verbose { Level::DEBUG } else { Level::INFO };
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(level).with_target(false);
    // The journal has its own clock.
    match std::env::var_os("JOURNAL_STREAM") {
        Some(_) => log.without_time().init(),
        None => log.init(),
    }
}
