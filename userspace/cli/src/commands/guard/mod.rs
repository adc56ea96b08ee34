//! `isons guard`.

mod accepted;
mod check;
mod start;
mod stored;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use isons_guard::{Mode, Running, Started, Writes};
use serde::Serialize;

pub(super) use self::stored::check as check_stored_settings;
use crate::output;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  isons guard start --mode audit --policy compatible
  isons guard suggest --output guard.toml
  isons guard start --policy guard.toml")]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,

    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Put the guard in force, or change the running one without a gap
    #[command(after_help = "Example:\n  isons guard start --mode audit --policy compatible")]
    Start(start::Args),
    /// Read a policy and say what is wrong with it; loads nothing, and needs no root
    #[command(after_help = "Example:\n  isons guard check guard.toml")]
    Check(check::Args),
    /// Put this version's programs in force, and keep the running guard's settings
    #[command(after_help = "Example:\n  isons guard upgrade")]
    Upgrade,
    /// If no guard runs, start one with the settings that were last accepted
    #[command(after_help = "Example:\n  isons guard restore")]
    Restore(start::BootOption),
    /// Remove the guard, with its claims and events
    #[command(after_help = "Example:\n  isons guard stop")]
    Stop,
    /// Show the mode, the policy, and how full the tables are
    #[command(after_help = "Example:\n  isons guard status --json")]
    Status,
    /// Print the narrowest policy that allows what the guard has seen
    #[command(after_help = "Example:\n  isons guard suggest --output /etc/isons/guard.toml")]
    Suggest {
        /// Add the rules to this file, which keeps its own and its comments; if anything fails, the file stays as it was
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
}

pub(super) fn mode_parser() -> impl TypedValueParser<Value = Mode> {
    PossibleValuesParser::new(["enforce", "audit"])
        .map(|mode| if mode == "audit" { Mode::Audit } else { Mode::Enforce })
}

/// The JSON of `start`, `stop` and `status`.
#[derive(Serialize)]
struct Report {
    #[serde(skip_serializing_if = "Option::is_none")]
    changed: Option<bool>,
    running: bool,
    #[serde(flatten)]
    guard: Option<Running>,
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    let changed = match args.action {
        Action::Start(options) => Some(start::run(options, root)?),
        Action::Restore(options) => require_live(root).and_then(|()| start::restore(options, None).map(Some))?,
        Action::Check(options) => return check::run(options, root, args.json),
        Action::Upgrade => require_live(root).and_then(|()| start::upgrade().map(Some))?,
        Action::Stop => require_live(root).and_then(|()| Ok(Some(isons_guard::stop()?)))?,
        Action::Status => require_live(root).map(|()| None)?,
        Action::Suggest { output } => return require_live(root).and_then(|()| suggest(output.as_deref(), args.json)),
    };
    let guard = isons_guard::status()?;
    let report = Report { changed, running: guard.is_some(), guard };
    if args.json {
        output::json(&report)?
    } else {
        output::line(describe(&report))?
    }
    if report.guard.is_some_and(|guard| !guard.attached) {
        isons_guard::check_kernel().map_err(isons_guard::Error::from)?;
        bail!("some of the guard's programs have been unpinned\n  help: `isons guard upgrade` restores them");
    }
    Ok(ExitCode::SUCCESS)
}

/// Prints the warnings, and returns whether anything changed.
fn warn(started: Started) -> bool {
    started.warnings.iter().for_each(output::warning);
    started.changed
}

pub(super) fn require_live(root: Option<&Path>) -> anyhow::Result<()> {
    ensure!(root.is_none(), "the guard lives in the running kernel, not under a directory\n  help: leave out --root");
    Ok(())
}

fn describe(report: &Report) -> String {
    let guard = match (&report.guard, report.changed) {
        (None, Some(true)) => return "guard stopped".to_owned(),
        (None, _) => return "guard not running".to_owned(),
        (Some(guard), _) => guard,
    };
    let Running { mode, policy, version, namespaces, index, claims, user_quota, events, lost_events, .. } = guard;
    if let Some(changed) = report.changed {
        let state = if changed { "started" } else { "already running" };
        return format!("guard {state}: mode {mode}, policy {policy}, namespaces {}", namespaces.used);
    }
    let Writes { allowed, shared, audited, refused, .. } = guard.writes;
    let mut lines = vec![
        format!("guard running: mode {mode}, policy {policy}, version {version}"),
        format!("namespaces  {} of {}", namespaces.used, namespaces.capacity),
        format!("claims      {claims}, at most {user_quota} for one user"),
        format!("index       {} of {}", index.used, index.capacity),
        format!("writes      {allowed} allowed, {shared} shared, {audited} audited, {refused} refused"),
        format!("events      {events}, {lost_events} lost"),
    ];
    for (count, what) in [(guard.unrecorded, "maps found no room"), (guard.missed_hooks, "hooks were skipped")] {
        lines.extend((count != 0).then(|| format!("missed      {count} {what}; `isons guard upgrade` catches up")));
    }
    lines.join("\n")
}

fn suggest(file: Option<&Path>, json: bool) -> anyhow::Result<ExitCode> {
    let suggestion = isons_guard::suggest()?;
    if suggestion.lost != 0 {
        output::warning(format_args!("{} events were lost; audit again under this policy", suggestion.lost));
    }
    if let Some(file) = file {
        isons_ranges::replace_file(file, suggestion.policy.added_to(file)?.as_bytes())?;
    }
    if json {
        output::json(&serde_json::json!({"policy": suggestion.policy.to_string(), "lost_events": suggestion.lost}))?;
    } else if file.is_none() {
        output::line(&suggestion.policy)?;
    }
    Ok(ExitCode::SUCCESS)
}
