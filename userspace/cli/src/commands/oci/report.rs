//! What `isons oci` says of one engine.

use std::io;
use std::path::PathBuf;

use anyhow::Result;
use isons_engines::{BuildKit, Container, Dependents, Engine, Installation, Step, Withdrawal};
use isons_idmap::Printable;
use isons_ranges::Host;
use serde::Serialize;

use crate::output;

#[derive(Serialize)]
pub(super) struct Report {
    engine: &'static str,
    file: PathBuf,
    changed: bool,
    program: Option<PathBuf>,
    default: bool,
    retired: bool,
    reload: Option<String>,
    /// Whether this command has run that one.
    reloaded: bool,
    /// After an installation, whether containerd itself has confirmed it.
    #[serde(skip_serializing_if = "Option::is_none")]
    checked: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    buildkit: Option<BuildKit>,
    #[serde(flatten)]
    dependents: Option<Dependents>,
}

impl Report {
    pub(super) fn new(host: &Host, engine: Engine, changed: bool) -> Result<Self> {
        let found = engine.registration(host)?;
        Ok(Self {
            engine: engine.name(),
            file: found.as_ref().map_or_else(|| engine.file_on(host), |it| Ok(it.file.clone()))?,
            changed,
            default: found.as_ref().is_some_and(|it| it.is_default),
            retired: found.as_ref().is_some_and(|it| it.is_retired),
            program: found.map(|it| it.program),
            reload: engine.reload_on(host)?,
            reloaded: false,
            checked: None,
            buildkit: (engine == Engine::Docker).then(|| BuildKit::of(host)).transpose()?,
            dependents: None,
        })
    }

    pub(super) fn of_installation(host: &Host, installation: Installation) -> Result<Self> {
        Ok(Self { checked: Some(installation.checked), ..Self::new(host, Engine::Containerd, installation.changed)? })
    }

    pub(super) fn of_withdrawal(host: &Host, engine: Engine, withdrawal: Withdrawal) -> Result<Self> {
        for doubt in &withdrawal.dependents.doubts {
            output::warning(format_args!("further containers of {} may need the runtime: {doubt}", engine.name()));
        }
        Ok(Self { dependents: Some(withdrawal.dependents), ..Self::new(host, engine, withdrawal.changed)? })
    }

    /// A step that failed gets a warning, since one engine's broken file must not hold up the package.
    pub(super) fn of_steps<T>(steps: Vec<Step<T>>, report: impl Fn(Engine, T) -> Result<Self>) -> Vec<Self> {
        let warn = |error: &anyhow::Error| output::warning(output::with_causes(error));
        let reports = steps.into_iter().filter_map(|Step { engine, outcome, reloaded, .. }| {
            let report = outcome.and_then(|outcome| report(engine, outcome)).inspect_err(warn).ok()?;
            Some(Self { reloaded: reloaded.inspect_err(warn).unwrap_or(false), ..report })
        });
        reports.collect()
    }

    pub(super) fn is_retired(&self) -> bool {
        self.retired
    }

    pub(super) fn print(&self, json: bool) -> io::Result<()> {
        if json {
            return output::json(self);
        }
        let engine = self.engine;
        let file = Printable::path(&self.file);
        let role = match (self.retired, self.default) {
            (true, _) => "retired runtime",
            (false, true) => "default runtime",
            (false, false) => "runtime",
        };
        let state = match &self.program {
            None => "no runtime `isons`".to_owned(),
            Some(program) => format!("the {role} `isons`, which is {}", Printable::path(program)),
        };
        output::line(format_args!("{file} {} has {state}", if self.changed { "now" } else { "already" }))?;
        if self.checked == Some(false) {
            output::line("containerd is not here to check that; where it is, the same command checks and mends it")?;
        }
        output::line(match (&self.reload, self.reloaded) {
            (Some(command), true) => format!("`{command}` has made {engine} read it"),
            (Some(command), false) => format!("`{command}` makes {engine} read it; running containers keep running"),
            (None, _) => format!("{engine} reads it at every command, and needs no reload"),
        })?;
        self.buildkit.iter().try_for_each(print_buildkit)?;
        self.print_containers(true, "These containers will run without a user namespace from their next start:")?;
        self.print_containers(false, "These containers depend on the runtime, and will run as before:")?;
        if self.retired {
            output::line("A new container that asks for `isons` gets no namespace from the retired runtime")?;
        }
        Ok(())
    }

    fn print_containers(&self, that_lose_namespace: bool, heading: &str) -> io::Result<()> {
        let all = self.dependents.iter().flat_map(|dependents| &dependents.containers);
        let containers: Vec<_> = all.filter(|it| it.loses_namespace == that_lose_namespace).collect();
        if !containers.is_empty() {
            output::line(heading)?;
        }
        containers.into_iter().try_for_each(|Container { id, name, .. }| {
            let short: String = id.chars().take(12).collect();
            output::line(format_args!("  {} ({})", Printable::short(name), Printable::new(&short)))
        })
    }
}

fn print_buildkit(BuildKit { file, program, restart, .. }: &BuildKit) -> io::Result<()> {
    const COST: &str = "which stops the containers unless Docker has `live-restore`";
    output::line(match (program, restart) {
        (None, None) => return Ok(()),
        (Some(_), None) => format!("{file} gives the runtime to BuildKit's steps too"),
        (Some(_), Some(command)) => format!("{file} gives the runtime to BuildKit's steps after `{command}`, {COST}"),
        (None, Some(command)) => {
            format!("BuildKit's steps keep working, and go back to runc after `{command}`, {COST}")
        }
    })
}
