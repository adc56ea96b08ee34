//! Getting every engine ready for the runtime's own file to go, and undoing that when the file is back.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_ranges::Host;
use serde::{Deserialize, Serialize};

use crate::containers::Dependence;
use crate::{Engine, Withdrawal, files, stand_in};

const RECORD: &str = "var/lib/isons/retired.json";
const VERSION: u32 = 1;

/// What [`retire`] took away.
#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    /// Whether the runtime was the default, for each engine that had it.
    was_default: BTreeMap<String, bool>,
}

/// What [`retire`] or [`restore`] did to one engine.
#[derive(Debug)]
pub struct Step<T> {
    /// The engine.
    pub engine: Engine,
    /// The change to its file. A failure stops no other engine's.
    pub outcome: Result<T>,
    /// Whether it was running, and has been told to read that file.
    pub reloaded: Result<bool>,
}

/// What [`retire`] did.
#[derive(Debug)]
pub struct Retirement {
    /// One for each engine that has anything to do with the program.
    pub steps: Vec<Step<Withdrawal>>,
    /// The retired runtime and the copy of `isons`, if containers need them. The program must then become a link to the first.
    pub kept: Option<[PathBuf; 2]>,
}

/// Withdraws `program` from each engine, and reloads those. `tool` is the `isons` that will go with it.
pub fn retire(host: &Host, program: &Path, tool: &Path) -> Result<Retirement> {
    let engines = Engine::ALL.iter().copied().filter(|&engine| !has_another(engine, host, program));
    let engines: Vec<_> = engines.collect();
    remember(host, &engines)?;
    let steps = engines.into_iter().filter_map(|engine| leave(engine, host, program)).collect();

    let kept = [stand_in::NAME, stand_in::TOOL].map(|name| program.with_file_name(name));
    let is_wanted = files::exists(host, &kept[0]) || stand_in::is_wanted(host, program);
    let is_needed = is_wanted && files::exists(host, program);
    if is_needed {
        stand_in::copy(host, program, &kept[0])?;
        stand_in::copy(host, tool, &kept[1])?;
    }
    Ok(Retirement { steps, kept: is_needed.then_some(kept) })
}

/// Whether the engine runs another installation's runtime, or has a broken file that says nothing of any.
fn has_another(engine: Engine, host: &Host, program: &Path) -> bool {
    let mut ours = stand_in::places(program).chain([program.to_owned()]);
    match engine.registration(host) {
        Ok(found) => found.is_some_and(|found| {
            let theirs = program.with_file_name("").join(found.program);
            !ours.any(|path| files::is_same(host, &path, &theirs))
        }),
        Err(_) => !engine.may_have_the_runtime(host),
    }
}

/// `None` if there was nothing to do or to say.
fn leave(engine: Engine, host: &Host, program: &Path) -> Option<Step<Withdrawal>> {
    let mut outcome = engine.withdraw(host, program);
    let changed = outcome.as_ref().is_ok_and(|it| it.changed);
    // An earlier `oci uninstall` may still wait for its reload, and Docker's disturbs nothing.
    let may_be_due =
        engine == Engine::Docker && files::json(host, &engine.path()).is_ok_and(|it| it["runtimes"].is_object());
    let reloaded = if changed || may_be_due { engine.reload_if_active(host) } else { Ok(false) };
    if matches!(reloaded, Ok(true)) {
        // Until then it could make further containers with the runtime.
        outcome = engine.withdraw(host, program).and_then(|again| {
            if again.changed {
                engine.reload_if_active(host)?;
            }
            Ok(Withdrawal { changed: changed || again.changed, ..again })
        });
    }
    if let Ok(Withdrawal { changed, dependents }) = &mut outcome {
        dependents.containers.retain_mut(|container| {
            let Dependence::Program(theirs) = &container.dependence else { return true };
            container.loses_namespace = files::is_same(host, &program.with_file_name("").join(theirs), program);
            container.loses_namespace
        });
        if !*changed && dependents.containers.is_empty() && reloaded.is_ok() && !engine.may_have_the_runtime(host) {
            return None;
        }
    }
    Some(Step { engine, outcome, reloaded })
}

/// Registers `program` wherever [`retire`] withdrew it, and reloads those engines. Each outcome says whether the
/// engine's file changed. A retired runtime that is still needed becomes a copy of this version.
pub fn restore(host: &Host, program: &Path) -> Result<Vec<Step<bool>>> {
    ensure!(!stand_in::is_retired(host, program), "the runtime is retired\n  help: install isons again");
    let record = read(host.read_file(RECORD)?.as_deref())?;
    let steps = Engine::ALL.iter().filter(|&&engine| !has_another(engine, host, program)).filter_map(|&engine| {
        let outcome = engine.install(host, program, *record.was_default.get(engine.name())?);
        let reloaded = if outcome.is_ok() { engine.reload_if_active(host) } else { Ok(false) };
        Some(Step { engine, outcome, reloaded })
    });
    let steps = steps.collect();
    host.change_file(RECORD, |_| anyhow::Ok(None))?;
    stand_in::remove(host, &program.with_file_name(stand_in::TOOL))?;
    stand_in::tidy(host, program)?;
    for place in stand_in::places(program).filter(|place| files::exists(host, place)) {
        stand_in::copy(host, program, &place)?;
    }
    Ok(steps)
}

/// Adds to the record, so that a run which follows an interrupted one forgets nothing.
fn remember(host: &Host, engines: &[Engine]) -> Result<()> {
    let in_use = engines.iter().filter_map(|engine| {
        let found = engine.registration(host).ok()?.filter(|found| !found.is_retired)?;
        Some((engine.name().to_owned(), found.is_default))
    });
    let in_use: Vec<_> = in_use.collect();
    if !in_use.is_empty() {
        host.change_file(RECORD, |old| {
            let mut record = read(old)?;
            record.was_default.extend(in_use.clone());
            anyhow::Ok(Some(serde_json::to_vec(&record)?))
        })?;
    }
    Ok(())
}

fn read(bytes: Option<&[u8]>) -> Result<Record> {
    let Some(bytes) = bytes else { return Ok(Record { version: VERSION, was_default: BTreeMap::new() }) };
    let record = serde_json::from_slice(bytes).ok().filter(|record: &Record| record.version == VERSION);
    record.with_context(|| {
        format!(
            "/{RECORD} is damaged, or comes from a later isons\n  \
             help: delete it; it only says with which engines `isons oci restore` registers the runtime"
        )
    })
}
