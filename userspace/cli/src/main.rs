//! The `isons` command: arguments in, text or JSON out.

#![forbid(unsafe_code)]

mod commands;
mod output;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

/// The status that a shell reports for a process killed by SIGPIPE.
const CLOSED_PIPE: u8 = 141;

/// Keeps Linux user namespaces from sharing host ids
#[derive(Parser)]
#[command(name = "isons", version, max_term_width = 100)]
#[command(after_help = "Examples:\n  isons doctor\n  isons guard start --mode audit\n  isons list")]
struct Cli {
    /// Take every system file from under DIR, and ignore live namespaces
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,

    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let failure = cli.command.failure_status();
    match cli.command.run(cli.root.as_deref()) {
        Ok(status) => status,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::from(CLOSED_PIPE),
        Err(error) => {
            output::error(format_args!("{error:#}"));
            failure
        }
    }
}
