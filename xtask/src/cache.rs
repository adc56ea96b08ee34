//! Build results kept outside the checkout, keyed by their inputs.

use std::env;
use std::fs::{self, File, TryLockError};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

/// How many entries of one kind stay. The least recently used go first.
const KEPT: usize = 16;
/// The directory of links from names to entries.
const NAMES: &str = "names";

/// `$ISONS_CACHE`, or `isons` in the user's cache directory.
pub(crate) fn root() -> Result<PathBuf> {
    let from_env = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let root = from_env("ISONS_CACHE")
        .or_else(|| Some(from_env("XDG_CACHE_HOME")?.join("isons")))
        .or_else(|| Some(env::home_dir()?.join(".cache/isons")))
        .context("there is no home directory for the cache; set ISONS_CACHE")?;
    Ok(std::path::absolute(root)?)
}

/// A short digest of `inputs`.
pub(crate) fn key(inputs: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    let mut hash = Sha256::new();
    for input in inputs {
        hash.update(input.as_ref().len().to_le_bytes());
        hash.update(input);
    }
    hash.finalize()[..8].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The directory for `key` among the entries of `kind`, which `fill` makes if it is not there yet.
pub(crate) fn entry(kind: &str, key: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let entries = root()?.join(kind);
    let entry = entries.join(key);
    if !entry.exists() {
        create(&entry, fill)?;
        prune(&entries)?;
    }
    File::open(&entry)?.set_modified(SystemTime::now())?;
    Ok(entry)
}

/// The entry that `name` stood for last time, or if that is gone, the one that `find` returns now.
///
/// This is for entries whose key is costly to learn, such as a version that only a mirror knows.
pub(crate) fn named(kind: &str, name: &str, find: impl FnOnce() -> Result<PathBuf>) -> Result<PathBuf> {
    let link = root()?.join(NAMES).join(key([kind, name]));
    let _lock = lock(&link.with_added_extension("lock"))?;
    if let Ok(entry) = link.canonicalize() {
        File::open(&entry)?.set_modified(SystemTime::now())?;
        return Ok(entry);
    }
    let entry = find()?;
    if link.is_symlink() {
        fs::remove_file(&link)?;
    }
    symlink(Path::new("..").join(entry.strip_prefix(root()?)?), link)?;
    Ok(entry)
}

/// Makes [`named`] look for every entry anew.
pub(crate) fn forget_names() -> Result<()> {
    let names = fs::read_dir(root()?.join(NAMES)).into_iter().flatten().flatten().map(|name| name.path());
    Ok(names.filter(|path| path.is_symlink()).try_for_each(fs::remove_file)?)
}

/// Makes the directory `path` whole or not at all: `fill` works beside it, and a rename ends the job.
pub(crate) fn create(path: &Path, fill: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let _lock = lock(&path.with_added_extension("lock"))?;
    if path.exists() {
        return Ok(());
    }
    let partial = path.with_added_extension("partial");
    if partial.exists() {
        fs::remove_dir_all(&partial).with_context(|| format!("cannot remove {}", partial.display()))?;
    }
    fs::create_dir(&partial)?;
    fill(&partial)?;
    nix::unistd::syncfs(File::open(&partial)?)?;
    Ok(fs::rename(&partial, path)?)
}

/// Holds `path` against other threads and processes until the result is dropped.
pub(crate) fn lock(path: &Path) -> Result<File> {
    let context = || format!("cannot lock {}", path.display());
    fs::create_dir_all(path.parent().with_context(context)?).with_context(context)?;
    let file = File::create(path).with_context(context)?;
    match file.try_lock() {
        Ok(()) => {}
        Err(TryLockError::WouldBlock) => {
            eprintln!("Waiting for another task that holds {}", path.display());
            file.lock().with_context(context)?;
        }
        Err(TryLockError::Error(error)) => return Err(error).with_context(context),
    }
    Ok(file)
}

fn prune(entries: &Path) -> Result<()> {
    let _lock = lock(&entries.join("prune.lock"))?;
    let mut whole = Vec::new();
    for entry in fs::read_dir(entries)? {
        let path = entry?.path();
        if path.extension().is_none() {
            whole.push((path.metadata()?.modified()?, path));
        }
    }
    whole.sort();
    for (_, path) in whole.iter().rev().skip(KEPT) {
        let doomed = path.with_added_extension("partial");
        fs::rename(path, &doomed)?;
        fs::remove_dir_all(doomed)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interrupted_build_leaves_no_entry_and_does_not_taint_the_next() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("entry");
        let interrupted = create(&path, |partial| {
            fs::write(partial.join("half"), "")?;
            anyhow::bail!("interrupted")
        });
        assert!(interrupted.is_err());
        assert!(!path.exists());

        create(&path, |partial| Ok(fs::write(partial.join("whole"), "")?)).unwrap();
        assert!(path.join("whole").exists());
        assert!(!path.join("half").exists());
    }

    #[test]
    fn moving_a_byte_between_inputs_changes_the_key() {
        assert_ne!(key(["ab", "c"]), key(["a", "bc"]));
    }
}
