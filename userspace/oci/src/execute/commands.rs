//! The commands that need only another spelling, or none, for crun.

use anyhow::{Context, Result, ensure};

use crate::args::Line;
use crate::crun::{Crun, State};
use crate::files::in_memory;
use crate::plan::{features, resources};
use crate::report;

/// containerd knows a deleted container only by runc's words, and with crun's would try to kill it for ever.
pub(super) fn require(crun: &Crun<'_>, id: &str) -> Result<State> {
    let state = State::of(crun.root(), id);
    ensure!(state.exists(), "container `{id}` does not exist");
    Ok(state)
}

pub(crate) fn pass_on(crun: &Crun<'_>, line: &Line) -> Result<u8> {
    require(crun, &line.id)?;
    crun.replace_us(line)
}

/// As under runc, a file of resources overrides every option.
pub(crate) fn update(crun: &Crun<'_>, mut line: Line) -> Result<u8> {
    let (_file, from_options) = in_memory(&resources::take(&mut line.options)?)?;
    match line.options.text("resources") {
        None => line.options.set("resources", from_options),
        Some(path) if path == "-" => line.options.set("resources", "/proc/self/fd/0"),
        Some(_) => {}
    }
    pass_on(crun, &line)
}

pub(crate) fn features(crun: &Crun<'_>) -> Result<u8> {
    let cruns = serde_json::from_str(&crun.read("features")?).context("cannot read crun's features")?;
    report::print(&serde_json::to_string_pretty(&features::of(cruns))?)
}
