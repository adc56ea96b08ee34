//! `isons oci`.

mod check;
mod report;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use isons_engines::{Containerd, Engine};
use isons_idmap::Printable;
use isons_oci::find_program;
use isons_ranges::Host;
use serde_json::json;

use self::report::Report;
use crate::output;

/// Where the package puts the runtime.
const PACKAGED: &str = "/usr/bin/isons-oci";

#[derive(clap::Args)]
#[command(after_help = "Example:\n  isons oci install docker")]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,

    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Register isons-oci with an engine, as the runtime `isons`
    #[command(after_help = "Examples:\n  isons oci install docker\n  isons oci install containerd --default")]
    Install {
        engine: Name,

        /// Also use it for containers that ask for no runtime, and for the steps of builds
        #[arg(long)]
        default: bool,

        /// The runtime's path on the engine's host [default: the isons-oci beside this program]
        #[arg(long, value_name = "PATH", value_parser = absolute)]
        program: Option<PathBuf>,

        /// containerd's main config file [default: the one that its unit names, else /etc/containerd/config.toml]
        #[arg(long, value_name = "PATH", value_parser = absolute)]
        config: Option<PathBuf>,

        /// containerd's systemd unit [default: containerd]
        #[arg(long, value_name = "NAME")]
        unit: Option<String>,
    },
    /// Take the runtime out of an engine's config, and bring back the default that it replaced
    ///
    /// While containers that were made with it exist, the engine keeps a retired copy of the runtime. They can then be
    /// used as before, and have no user namespace from their next start.
    #[command(after_help = "Example:\n  isons oci uninstall docker")]
    Uninstall {
        engine: Name,

        /// Accepted as for `install`; the default is always brought back
        #[arg(long)]
        default: bool,
    },
    /// Say which of an engine's containers the runtime would refuse, and what the others would lose
    ///
    /// It changes nothing. The status is 1 if a container would be refused.
    #[command(after_help = "Example:\n  isons oci check docker")]
    Check { engine: Name },
    /// Prepare to delete isons: uninstall from every engine that runs this isons-oci, and reload those
    ///
    /// If that leaves isons-oci-retired beside isons-oci, replace isons-oci by a link to it. The package's removal does both.
    #[command(after_help = "Example:\n  isons oci retire")]
    Retire,
    /// Register the runtime again wherever `retire` took it out, and reload those engines
    #[command(after_help = "Example:\n  isons oci restore")]
    Restore,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Name {
    Docker,
    Podman,
    Containerd,
}

fn absolute(text: &str) -> Result<PathBuf, &'static str> {
    Some(PathBuf::from(text)).filter(|path| path.is_absolute()).ok_or("the path must start with /")
}

impl From<Name> for Engine {
    fn from(name: Name) -> Self {
        match name {
            Name::Docker => Self::Docker,
            Name::Podman => Self::Podman,
            Name::Containerd => Self::Containerd,
        }
    }
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    let host = Host::new(root)?;
    match args.command {
        Command::Install { engine, default, program, config, unit } => {
            let engine = Engine::from(engine);
            let is_placed = config.is_some() || unit.is_some();
            ensure!(!is_placed || engine == Engine::Containerd, "--config and --unit are only for containerd");
            let program = program.map_or_else(|| usual_program(root), Ok)?;
            let report = if engine == Engine::Containerd {
                let containerd = match is_placed {
                    true => Containerd::find(&host, config, unit)?,
                    false => Containerd::recorded_or_found(&host)?,
                };
                if let Err(error) = containerd.check_unit(&host) {
                    output::warning(error);
                }
                Report::of_installation(&host, containerd.install(&host, &program, default)?)?
            } else {
                Report::new(&host, engine, engine.install(&host, &program, default)?)?
            };
            if root.is_none() && find_program("crun").is_none() {
                output::warning("the runtime needs crun\n  help: install the package `crun`");
            }
            report.print(args.json)?;
        }
        Command::Uninstall { engine, .. } => {
            let engine = Engine::from(engine);
            // The runtime need not be there any more.
            let ours = usual_program(root).unwrap_or(PACKAGED.into());
            let report = Report::of_withdrawal(&host, engine, engine.withdraw(&host, &ours)?)?;
            if engine == Engine::Containerd {
                Containerd::forget_if_unused(&host)?;
            }
            report.print(args.json)?;
            if report.is_retired() && !args.json {
                output::line(format_args!(
                    "Once those containers are removed, `isons oci uninstall {}` removes the rest",
                    engine.name()
                ))?;
            }
        }
        Command::Check { engine } => return check::run(engine.into(), &host, root.is_some(), args.json),
        Command::Retire => retire(&host, root, args.json)?,
        Command::Restore => restore(&host, root, args.json)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn retire(host: &Host, root: Option<&Path>, json: bool) -> anyhow::Result<()> {
    let tool = match root {
        Some(_) => Path::new(PACKAGED).with_file_name("isons"),
        None => std::env::current_exe().context("cannot find this program's file")?,
    };
    let retirement = isons_engines::retire(host, &tool.with_file_name("isons-oci"), &tool)?;
    let reports = Report::of_steps(retirement.steps, |engine, it| Report::of_withdrawal(host, engine, it));
    if json {
        return Ok(output::json(&json!({ "engines": reports, "kept": retirement.kept }))?);
    }
    reports.iter().try_for_each(|report| report.print(false))?;
    if let Some([runtime, tool]) = &retirement.kept {
        output::line(format_args!(
            "{} stays for the containers and builds that need it. Once none does, `{} oci retire` removes the rest",
            Printable::path(runtime),
            Printable::path(tool)
        ))?;
    }
    Ok(())
}

fn restore(host: &Host, root: Option<&Path>, json: bool) -> anyhow::Result<()> {
    let steps = isons_engines::restore(host, &usual_program(root)?)?;
    let reports = Report::of_steps(steps, |engine, changed| Report::new(host, engine, changed));
    Ok(match json {
        true => output::json(&json!({ "engines": reports })),
        false => reports.iter().try_for_each(|report| report.print(false)),
    }?)
}

/// Under `--root`, this machine's paths say nothing of that one's.
fn usual_program(root: Option<&Path>) -> anyhow::Result<PathBuf> {
    match root {
        Some(_) => Ok(PACKAGED.into()),
        None => find_program("isons-oci")
            .context("isons-oci is neither beside isons nor on PATH\n  help: install it there, or pass --program"),
    }
}
