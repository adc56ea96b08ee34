//! `isons guard`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use isons_doctor::Outcome;
use isons_guard::{Config, DEFAULT_CAPACITY, MAX_CAPACITY, Mode, Policy, Running, Started, Writes};
use isons_ranges::Host;
use serde::Serialize;

use crate::output;

const BOOT_OPTION: &str = "isons.guard";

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
    Start(Start),
    /// Read a policy and say what is wrong with it; loads nothing, and needs no root
    #[command(after_help = "Example:\n  isons guard check guard.toml")]
    Check(super::guard_check::Args),
    /// Put this version's programs in force, and keep the running guard's settings
    #[command(after_help = "Example:\n  isons guard upgrade")]
    Upgrade,
    /// Remove the guard, with its claims and events
    #[command(after_help = "Example:\n  isons guard stop")]
    Stop,
    /// Show the mode, the policy, and how full the tables are
    #[command(after_help = "Example:\n  isons guard status --json")]
    Status,
    /// Print the narrowest policy that allows what the guard has seen
    #[command(after_help = "Example:\n  isons guard suggest --output /etc/isons/guard.toml")]
    Suggest {
        /// Replace this file with the policy; if anything fails, the file stays as it was
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
struct Start {
    /// `audit` only records what `enforce` refuses
    #[arg(long, default_value = "enforce", value_parser = mode_parser())]
    mode: Mode,

    /// `strict`, `compatible` or a TOML file [default: /etc/isons/guard.toml if it exists, else strict]
    #[arg(long)]
    policy: Option<PathBuf>,

    /// How many namespaces may hold ids at once
    #[arg(long, value_name = "N", default_value_t = DEFAULT_CAPACITY)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_CAPACITY)))]
    capacity: u32,

    /// Obey the boot option isons.guard=audit or isons.guard=off, as the package's unit does
    #[arg(long)]
    obey_boot_option: bool,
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
        Action::Start(options) => Some(start(options, root)?),
        Action::Check(check) => return super::guard_check::run(check, root, args.json),
        Action::Upgrade => require_live(root).and_then(|()| Ok(Some(warn(isons_guard::upgrade()?))))?,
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

/// Returns whether anything changed.
fn start(Start { mut mode, policy, capacity, obey_boot_option }: Start, root: Option<&Path>) -> anyhow::Result<bool> {
    match obey_boot_option.then(|| isons_sys::boot::option(BOOT_OPTION)).flatten().as_deref() {
        None => {}
        Some("off") => {
            output::warning(format_args!("the boot option {BOOT_OPTION}=off keeps the guard from starting"));
            return Ok(false);
        }
        // Whoever mistypes it still wants a host that boots.
        Some(_) => {
            output::warning(format_args!("the boot option {BOOT_OPTION} keeps the guard in audit mode"));
            mode = Mode::Audit;
        }
    }
    let default = || Policy::default_under(root.unwrap_or("/".as_ref()));
    let policy = policy.map_or_else(default, |name| Policy::named(&name))?;
    require_live(root)?;
    if mode == Mode::Enforce && policy.base_name() == "strict" {
        let Outcome { detail, fix, .. } = isons_doctor::strict_policy(&Host::new(None)?);
        if let Some(fix) = fix {
            output::warning(format_args!("{detail}\n  help: {fix}"));
        }
    }
    Ok(warn(isons_guard::start(Config { mode, policy, capacity })?))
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
        isons_ranges::replace_file(file, format!("{}\n", suggestion.policy).as_bytes())?;
    }
    if json {
        output::json(&serde_json::json!({"policy": suggestion.policy.to_string(), "lost_events": suggestion.lost}))?;
    } else if file.is_none() {
        output::line(&suggestion.policy)?;
    }
    Ok(ExitCode::SUCCESS)
}
