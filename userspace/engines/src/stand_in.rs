//! The retired runtime: a copy of `isons-oci` whose name makes it leave new containers to crun.
//!
//! Plain crun cannot stand in, because only the runtime can enter and delete the containers that it started.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use isons_ranges::Host;
use isons_sys::unless_missing;

use crate::{Engine, containers, files};

pub(crate) const RUNTIME: &str = "isons-oci";
pub(crate) const NAME: &str = "isons-oci-retired";
/// A copy of `isons` beside it, which can finish the job once the original is gone.
pub(crate) const TOOL: &str = "isons-retired";
/// For a runtime whose own directory is read-only.
const SPARE_DIRECTORY: &str = "/var/lib/isons-oci";

/// Whether `program` is the retired runtime, or a link to it.
pub fn is_retired(host: &Host, program: &Path) -> bool {
    files::locate(host, program).is_ok_and(|file| file.ends_with(NAME))
}

/// Has `register` give `program` to the engine, and removes the stand-in that it thereby replaces.
pub(crate) fn replacing<T>(
    engine: Engine,
    host: &Host,
    program: &Path,
    register: impl FnOnce(&str) -> Result<T>,
) -> Result<T> {
    ensure!(
        !is_retired(host, program),
        "{} is the retired runtime, which gives no container a namespace\n  help: install isons again",
        Printable::path(program)
    );
    let replaced = engine.registration(host).ok().flatten().filter(|found| found.is_retired);
    let outcome = register(crate::as_text(program)?)?;
    tidy(host, replaced.as_ref().map_or(program, |found| &found.program))?;
    Ok(outcome)
}

/// Where the stand-in for `program` may be. Beside it, programs are known to run, and the same crun is found.
pub(crate) fn places(program: &Path) -> impl Iterator<Item = PathBuf> {
    let beside = program.is_absolute().then(|| program.with_file_name(NAME));
    beside.into_iter().chain([Path::new(SPARE_DIRECTORY).join(NAME)])
}

/// Puts the stand-in for `program` in place, and returns its path. It is a copy of `ours` if that exists, since an
/// older runtime does not know the name.
pub(crate) fn provide(host: &Host, program: &Path, ours: &Path) -> Result<PathBuf> {
    let source = [ours, program].into_iter().find(|source| files::exists(host, source)).with_context(|| {
        format!(
            "containers still need the runtime, and {} is not there\n  help: install it again",
            Printable::path(ours)
        )
    })?;
    let mut failures = Vec::new();
    for place in places(program) {
        match copy(host, source, &place) {
            Ok(()) => return Ok(place),
            Err(error) => failures.push(error),
        }
    }
    Err(failures.remove(0)).context("containers still need the runtime, and no copy of it can be kept")
}

/// Makes `target` a program with the contents of `source`, in one step.
pub(crate) fn copy(host: &Host, source: &Path, target: &Path) -> Result<()> {
    let contents = fs::read(files::locate(host, source)?);
    let contents = contents.with_context(|| format!("cannot read {}", Printable::path(source)))?;
    let file = files::locate(host, target)?;
    if fs::read(&file).ok().as_ref() != Some(&contents) {
        isons_ranges::replace_file(&file, &contents)?;
    }
    // Rootless podman runs it too, whatever our umask.
    let directory = file.parent().filter(|_| target.starts_with(SPARE_DIRECTORY));
    let mut opened = directory.into_iter().chain([&*file]);
    let opened = opened.try_for_each(|path| fs::set_permissions(path, Permissions::from_mode(0o755)));
    opened.with_context(|| format!("cannot set the mode of {}", Printable::path(target)))
}

/// Whether an engine's config, a container or a build may still run `program`.
pub(crate) fn is_wanted(host: &Host, program: &Path) -> bool {
    // A bare name may lead to the same directory.
    let leads_to_it = |path: &Path| files::is_same(host, &program.with_file_name("").join(path), program);
    let is_registered = Engine::ALL.iter().any(|engine| match engine.registration(host) {
        Ok(found) => found.is_some_and(|found| leads_to_it(&found.program)),
        Err(_) => engine.may_have_the_runtime(host),
    });
    is_registered || containers::held_programs(host).map_or(true, |held| held.iter().any(|path| leads_to_it(path)))
}

/// Removes the stand-ins for `program` that nothing wants, with what was kept for their sake.
pub(crate) fn tidy(host: &Host, program: &Path) -> Result<()> {
    for place in places(program).filter(|place| files::exists(host, place) && !is_wanted(host, place)) {
        let link = place.with_file_name(RUNTIME);
        if files::is_same(host, &link, &place) {
            remove(host, &link)?;
        }
        remove(host, &place.with_file_name(TOOL))?;
        remove(host, &place)?;
    }
    // Usually it is not there.
    let _ = fs::remove_dir(files::locate(host, Path::new(SPARE_DIRECTORY))?);
    Ok(())
}

/// Removes a file, or a link itself.
pub(crate) fn remove(host: &Host, path: &Path) -> Result<()> {
    let entry = files::locate(host, &path.with_file_name(""))?.join(files::name(path));
    unless_missing(fs::remove_file(entry)).map(drop).with_context(|| format!("cannot remove {}", Printable::path(path)))
}
