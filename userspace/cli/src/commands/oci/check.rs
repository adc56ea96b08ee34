//! `isons oci check`.

use std::process::ExitCode;

use anyhow::{Result, ensure};
use isons_engines::Engine;
use isons_idmap::Printable;
use isons_oci::{Effect, Finding, Forecast};
use isons_ranges::Host;
use serde::Serialize;

use crate::output;

#[derive(Serialize)]
struct Checked {
    id: String,
    name: String,
    findings: Vec<Finding>,
}

impl Checked {
    fn has(&self, effect: Effect) -> bool {
        self.findings.iter().any(|finding| finding.effect == effect)
    }
}

pub(super) fn run(engine: Engine, host: &Host, has_root_option: bool, json: bool) -> Result<ExitCode> {
    ensure!(!has_root_option, "`oci check` asks the running engine, and so cannot work under --root");
    ensure!(
        nix::unistd::geteuid().is_root(),
        "only root can see a rootful engine's containers\n  help: run it with sudo"
    );
    let mut forecast = Forecast::new()?;
    let mut checked = Vec::new();
    for container in engine.inspect(host)? {
        let findings = forecast.of(&container.config, &container.layers, container.asks_for_the_hosts_users);
        checked.push(Checked { id: container.id, name: container.name, findings });
    }
    if json { output::json(&checked) } else { print(&checked) }?;
    Ok(if checked.iter().any(|it| it.has(Effect::Refused)) { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn print(checked: &[Checked]) -> std::io::Result<()> {
    for Checked { name, findings, .. } in checked {
        let name = Printable::new(name);
        if findings.is_empty() {
            output::line(format_args!("{name}: fine"))?;
        }
        for Finding { effect, why, .. } in findings {
            let effect = match effect {
                Effect::Refused => "refused",
                Effect::NoNamespace => "no namespace",
                Effect::Loses => "loses",
                Effect::Unknown => "unknown",
            };
            output::line(format_args!("{name}: {effect}: {why}"))?;
        }
    }
    let count = |effect| checked.iter().filter(|it| it.has(effect)).count();
    output::line(format_args!(
        "{} checked, {} would be refused, {} would lose something",
        checked.len(),
        count(Effect::Refused),
        count(Effect::Loses)
    ))
}
