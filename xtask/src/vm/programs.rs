//! The programs for `vm`. Cargo takes a tenth of a boot to find nothing to do, so it is asked only after a change.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{env, fs};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use xtask_launcher::{modified, sources};

use crate::arch::Arch;
use crate::cache;
use crate::cargo::{self, Profile, Programs};

pub(super) fn build(arch: Arch, profile: Profile) -> Result<Programs> {
    let workspace = cargo::workspace();
    let settings = env::vars_os().map(|(name, value)| format!("{name:?}={value:?}"));
    let settings = settings.filter(|it| ["\"CARGO", "\"RUST", "\"ISONS_BPF"].iter().any(|start| it.starts_with(start)));
    let key = cache::key(settings.chain([format!("{arch} {profile:?} {workspace:?}")]));
    let record = cargo::target_directory()?.join(format!("vm-{key}.json"));
    let paths = unless_unchanged(&record, &workspace, || Ok(Programs::build_targets(arch, profile, [])?.paths))?;
    Ok(Programs { arch, paths })
}

type Paths = BTreeMap<String, PathBuf>;

#[derive(Serialize, Deserialize)]
struct Record {
    programs: Paths,
    /// When each file that shaped them was last changed, if it was there.
    files: BTreeMap<PathBuf, Option<SystemTime>>,
}

fn unless_unchanged(path: &Path, workspace: &Path, build: impl FnOnce() -> Result<Paths>) -> Result<Paths> {
    let last = fs::read(path).ok().and_then(|text| serde_json::from_slice::<Record>(&text).ok());
    if let Some(last) = last.filter(|last| last.files.iter().all(|(file, time)| modified(file) == *time)) {
        return Ok(last.programs);
    }
    // The file's own time is by the clock that stamps the sources.
    fs::write(path, "")?;
    let start = modified(path);
    let programs = build()?;
    // A file that changed meanwhile may not be in the build.
    if let Some(files) = inputs(&programs, workspace).filter(|files| files.values().all(|time| *time < start)) {
        fs::write(path, serde_json::to_vec(&Record { programs: programs.clone(), files }).unwrap_or_default())?;
    }
    Ok(programs)
}

/// The programs themselves, cargo, the sources, and every manifest and config above a source.
fn inputs(programs: &Paths, workspace: &Path) -> Option<BTreeMap<PathBuf, Option<SystemTime>>> {
    let mut files: Vec<_> = programs.values().cloned().chain(env::var_os("CARGO").map(PathBuf::from)).collect();
    for source in programs.values().map(|program| sources(program)).collect::<Option<Vec<_>>>()?.concat() {
        let above = source.ancestors().skip(1).take_while(|directory| directory.starts_with(workspace));
        files.extend(above.map(|directory| directory.join("Cargo.toml")));
        files.push(source);
    }
    files.extend(["Cargo.lock", ".cargo/config.toml"].map(|name| workspace.join(name)));
    Some(files.into_iter().map(|file| (file.clone(), modified(&file))).collect())
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::time::Duration;

    use super::*;

    #[test]
    fn cargo_is_asked_after_each_kind_of_change_and_only_then() {
        let scratch = tempfile::tempdir().unwrap();
        let at = |name: &str| scratch.path().join(name);
        let touch = |name: &str, seconds| {
            File::create(at(name))
                .unwrap()
                .set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds))
                .unwrap();
        };
        fs::create_dir_all(at("a crate/src")).unwrap();
        let source = at("a crate/src/main.rs").display().to_string().replace(' ', "\\ ");
        fs::write(at("program.d"), format!("program: {source}\n")).unwrap();
        let asks_cargo = |meanwhile: &dyn Fn()| {
            let (programs, mut asked) = (Paths::from([("program".into(), at("program"))]), false);
            let build = || {
                asked = true;
                meanwhile();
                Ok(programs.clone())
            };
            assert_eq!(unless_unchanged(&at("record"), scratch.path(), build).unwrap(), programs);
            asked
        };

        for seconds in [2, 1] {
            for changed in ["program", "a crate/src/main.rs", "a crate/Cargo.toml", "Cargo.toml", "Cargo.lock"] {
                touch(changed, seconds);
                assert_eq!([asks_cargo(&|| ()), asks_cargo(&|| ())], [true, false], "{changed}");
            }
        }
        fs::remove_file(at("program")).unwrap();
        assert!(asks_cargo(&|| fs::write(at("a crate/src/main.rs"), "edited during the build").unwrap()));
        assert!(asks_cargo(&|| ()));
    }
}
