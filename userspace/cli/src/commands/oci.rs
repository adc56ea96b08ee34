//! `isons oci`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use isons_engines::Engine;
use isons_idmap::Printable;
use isons_oci::find_program;
use isons_ranges::Host;
use serde_json::json;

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

        /// Also use it for containers that ask for no runtime
        #[arg(long)]
        default: bool,

        /// The runtime's path on the engine's host [default: the isons-oci beside this program]
        #[arg(long, value_name = "PATH", value_parser = absolute)]
        program: Option<PathBuf>,
    },
    /// Take the runtime out of an engine's config, and bring back the default that it replaced
    #[command(after_help = "Example:\n  isons oci uninstall docker")]
    Uninstall {
        engine: Name,

        /// Accepted as for `install`; the default is always brought back
        #[arg(long)]
        default: bool,
    },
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

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    let host = Host::new(root)?;
    let (Command::Install { engine, .. } | Command::Uninstall { engine, .. }) = args.command;
    let engine = match engine {
        Name::Docker => Engine::Docker,
        Name::Podman => Engine::Podman,
        Name::Containerd => Engine::Containerd,
    };
    let changed = match args.command {
        Command::Install { default, program, .. } => {
            let program = program.map_or_else(|| usual_program(root), Ok)?;
            let changed = engine.install(&host, &program, default)?;
            if root.is_none() && find_program("crun").is_none() {
                output::warning("the runtime needs crun\n  help: install the package `crun`");
            }
            if default && engine == Engine::Podman {
                output::warning(
                    "rootless podman reads this default too, and cannot use it\n  \
                     help: such users need `runtime = \"crun\"` under [engine] in ~/.config/containers/containers.conf",
                );
            }
            changed
        }
        Command::Uninstall { .. } => engine.uninstall(&host)?,
    };
    report(engine, &host, changed, args.json)?;
    Ok(ExitCode::SUCCESS)
}

/// Under `--root`, this machine's paths say nothing of that one's.
fn usual_program(root: Option<&Path>) -> anyhow::Result<PathBuf> {
    match root {
        Some(_) => Ok(PACKAGED.into()),
        None => find_program("isons-oci")
            .context("isons-oci is neither beside isons nor on PATH\n  help: install it there, or pass --program"),
    }
}

fn report(engine: Engine, host: &Host, changed: bool, json: bool) -> anyhow::Result<()> {
    let (name, file, found) = (engine.name(), format!("/{}", engine.file()), engine.registration(host)?);
    if json {
        let (program, default) = (found.as_ref().map(|it| &it.program), found.as_ref().is_some_and(|it| it.is_default));
        let reload = engine.reload();
        return Ok(output::json(
            &json!({ "engine": name, "file": file, "changed": changed, "program": program, "default": default, "reload": reload }),
        )?);
    }
    let state = match &found {
        None => "no runtime `isons`".to_owned(),
        Some(found) => {
            let role = if found.is_default { "default runtime" } else { "runtime" };
            format!("the {role} `isons`, which is {}", Printable::path(&found.program))
        }
    };
    output::line(format_args!("{file} {} has {state}", if changed { "now" } else { "already" }))?;
    Ok(match engine.reload() {
        Some(command) => {
            output::line(format_args!("`{command}` makes {name} read it; running containers keep running"))
        }
        None => output::line(format_args!("{name} reads it at every command, and needs no reload")),
    }?)
}
