//! Which of an engine's containers, running or stopped, were made with the runtime.
//!
//! The answer comes from the engine's files. Asking would start a Docker that is down, make a store for a podman that
//! has none, and reach no rootless user's containers.

mod bolt;
mod containerd;
mod docker;
mod podman;
mod sqlite;
mod tasks;

use std::path::{Path, PathBuf};

use anyhow::Result;
use isons_ranges::Host;
use serde::Serialize;

use crate::{BuildKit, Engine, stand_in};

/// A container that needs the runtime. Its id and name are untrusted text.
#[derive(Clone, Debug, Serialize)]
pub struct Container {
    /// The engine's id for it.
    pub id: String,
    /// The engine's name for it.
    pub name: String,
    /// Whether it will run without its user namespace from its next start.
    pub loses_namespace: bool,
    #[serde(skip)]
    pub(crate) dependence: Dependence,
}

/// How a container depends on the runtime.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Dependence {
    /// The engine's config says which program starts it.
    Name,
    /// The engine must know the name, though the runtime gives it no namespace. Rootless containers are such.
    NameOnly,
    /// It names the program itself.
    Program(PathBuf),
}

/// The containers of an engine that need the runtime.
#[derive(Debug, Default, Serialize)]
pub struct Dependents {
    /// By name.
    pub containers: Vec<Container>,
    /// Why there may be more: an error for each store that could not be read.
    pub doubts: Vec<String>,
}

impl Container {
    fn new(id: &str, name: &str, dependence: Dependence) -> Self {
        Self { id: id.to_owned(), name: name.to_owned(), loses_namespace: dependence == Dependence::Name, dependence }
    }
}

impl Dependents {
    pub(crate) fn of(engine: Engine, host: &Host) -> Self {
        let mut found = Self::default();
        match engine {
            Engine::Docker => found.add(docker::containers(host)),
            Engine::Podman => podman::containers(host).into_iter().for_each(|store| found.add(store)),
            Engine::Containerd => found.add(containerd::containers(host)),
        }
        // A container may be found twice, and the first finding stands.
        found.containers.sort_by(|a, b| a.id.cmp(&b.id));
        found.containers.dedup_by(|a, b| a.id == b.id);
        found.containers.sort_by(|a, b| a.name.cmp(&b.name));
        found
    }

    fn add(&mut self, store: Result<Vec<Container>>) {
        match store {
            Ok(containers) => self.containers.extend(containers),
            Err(error) => self.doubts.push(error.to_string()),
        }
    }

    /// Whether one is known to need the runtime's entry in the engine's config.
    pub(crate) fn need_the_name(&self) -> bool {
        self.containers.iter().any(|container| !matches!(container.dependence, Dependence::Program(_)))
    }
}

/// The programs that containers and builds will run again whatever any config says. Each is a path or a bare name.
pub(crate) fn held_programs(host: &Host) -> Result<Vec<PathBuf>> {
    let of_tasks = tasks::all(host)?.into_iter().map(|task| task.program);
    let of_podman = Dependents::of(Engine::Podman, host).containers.into_iter().filter_map(|it| match it.dependence {
        Dependence::Program(program) => Some(program),
        _ => None,
    });
    let BuildKit { program, running, .. } = BuildKit::of(host)?;
    Ok(of_tasks.chain(of_podman).chain(program).chain(running).collect())
}

pub(crate) fn is_runtime(program: &Path) -> bool {
    program.ends_with(stand_in::RUNTIME) || program.ends_with(stand_in::NAME)
}
