//! `isons doctor`.

mod guard;
mod oci;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use isons_doctor::{Check, Mode, Report, Status};
use isons_ranges::Host;

use crate::output;

#[derive(clap::Args)]
#[command(after_help = "The status is 1 if something is broken, and 0 if modes are only missing.

Example:
  isons doctor --json")]
pub(crate) struct Args {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args, root: Option<&Path>) -> anyhow::Result<ExitCode> {
    let report = examine(&Host::new(root)?);
    if args.json {
        output::json(&report)?
    } else {
        print(&report)?
    }
    let is_fault = |check: &Check| check.outcome.status == Status::Fault;
    Ok(match report.checks.iter().any(is_fault) {
        true => ExitCode::FAILURE,
        false => ExitCode::SUCCESS,
    })
}

fn examine(host: &Host) -> Report {
    let mut checks = isons_doctor::kernel_checks(host);
    checks.extend(guard::checks(host));
    checks.extend(isons_ranges::doctor::checks(host));
    checks.extend(host.unlisted_source().map(|source| isons_doctor::broker_pool_check(host, &source)));
    checks.push(isons_doctor::systemd_paths_check(host));
    checks.extend(oci::checks(host));
    let mut report = Report::new(checks);
    report.add_mode("oci", "docker run --runtime isons", oci::NEEDS);
    report
}

fn print(report: &Report) -> io::Result<()> {
    const INDENT: usize = 28;
    let mut out = output::stdout();
    writeln!(out, "{:17}  {:7}  DETAIL", "CHECK", "STATUS")?;
    for Check { name, outcome } in &report.checks {
        let status = match outcome.status {
            Status::Ok => "ok",
            Status::Unknown => "unknown",
            Status::Missing => "missing",
            Status::Fault => "FAULT",
        };
        let detail = outcome.detail.replace('\n', &format!("\n{:INDENT$}", ""));
        writeln!(out, "{name:17}  {status:7}  {detail}")?;
        if let Some(fix) = &outcome.fix {
            writeln!(out, "{:INDENT$}fix: {fix}", "")?;
        }
    }
    writeln!(out, "\n{:17}  USABLE", "MODE")?;
    for Mode { name, command, usable, needs } in &report.modes {
        let needs = needs.join(", ");
        match usable {
            Some(true) => writeln!(out, "{name:17}  yes      {command}")?,
            Some(false) => writeln!(out, "{name:17}  no       see {needs}")?,
            None => writeln!(out, "{name:17}  unknown  see {needs}")?,
        }
    }
    out.flush()
}
