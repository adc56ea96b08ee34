//! `isons events`.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use isons_guard::{Error, Journal};

use super::guard::require_live;
use crate::output;

const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
#[command(after_help = "Example:\n  isons events --follow --json")]
pub(crate) struct Args {
    /// Keep printing new events
    #[arg(long, short)]
    follow: bool,

    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    require_live(root)?;
    let mut journal = Journal::default();
    let mut batch = journal.read()?.ok_or(Error::NotRunning)?;
    loop {
        let mut out = output::stdout();
        for event in &batch.events {
            if args.json {
                writeln!(out, "{}", serde_json::to_string(event)?)?;
            } else {
                writeln!(out, "{} {event}", event.timestamp())?;
            }
        }
        out.flush()?;
        if batch.lost != 0 {
            output::warning(format_args!("{} events were lost", batch.lost));
        }
        if !args.follow {
            return Ok(ExitCode::SUCCESS);
        }
        thread::sleep(POLL);
        batch = journal.read()?.unwrap_or_default();
    }
}
