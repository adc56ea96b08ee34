//! containerd's config as it lies on disk: the main file, and the drop-ins that it imports.

use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use glob::Pattern;
use isons_idmap::Printable;
use isons_ranges::Host;

use crate::document::Document;
use crate::{NAME, files};

#[derive(Clone, PartialEq, Eq)]
pub(super) struct File {
    pub(super) path: PathBuf,
    /// `None` if there is no such file.
    pub(super) text: Option<String>,
}

/// The files in the order in which containerd reads them. The first is the main one.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Config(pub(super) Vec<File>);

impl File {
    fn read(host: &Host, path: PathBuf) -> Result<Self> {
        let bytes = files::read(host, &path)?;
        let text = bytes.as_deref().map(crate::text).transpose();
        let text = text.with_context(|| format!("cannot read {}", Printable::path(&path)))?.map(str::to_owned);
        Ok(Self { path, text })
    }

    pub(super) fn document(&self) -> Result<Document> {
        let document = Document::parse(self.text.as_deref().unwrap_or_default());
        document.with_context(|| format!("cannot read {}", Printable::path(&self.path)))
    }

    /// A file that has only lines of ours goes with the last of them.
    pub(super) fn edit(&mut self, change: impl FnOnce(&mut Document) -> Result<()>) -> Result<()> {
        let mut document = self.document()?;
        let has_our_version = document.is_ours(&["version"]);
        change(&mut document).with_context(|| format!("cannot edit {}", Printable::path(&self.path)))?;
        let text = document.finish();
        let is_spare = text.is_empty() && (has_our_version || self.text.is_none());
        self.text = (!is_spare).then_some(text);
        Ok(())
    }

    /// This holds for a file that does not parse, too.
    pub(super) fn may_name_the_runtime(&self) -> bool {
        self.text.as_ref().is_some_and(|text| text.contains(NAME))
    }

    fn imports(&self) -> Vec<String> {
        let list = self.document().ok().and_then(|document| document.get(&[], "imports")?.clone().try_into().ok());
        list.unwrap_or_default()
    }
}

impl Config {
    pub(super) fn read(host: &Host, main: &Path) -> Result<Self> {
        let mut files = vec![File::read(host, main.to_owned())?];
        let mut next = 0;
        while let Some(file) = files.get(next).cloned() {
            for import in file.imports() {
                for path in expand(host, &file.path.with_file_name("").join(import))? {
                    if !files.iter().any(|known| known.path == path) {
                        files.push(File::read(host, path)?);
                    }
                }
            }
            next += 1;
        }
        Ok(Self(files))
    }

    pub(super) fn main(&self) -> &File {
        &self.0[0]
    }

    /// The last word on a setting at the top, such as `root`.
    pub(super) fn setting(&self, key: &str) -> Option<String> {
        self.0.iter().rev().find_map(|file| {
            let document = file.document().ok()?;
            document.get(&[], key)?.as_str().filter(|value| !value.is_empty()).map(str::to_owned)
        })
    }

    /// Replaces each file that differs from `old`'s. Returns whether there was one.
    pub(super) fn write(&self, host: &Host, old: &Self) -> Result<bool> {
        let mut changes: Vec<_> = self.0.iter().zip(&old.0).filter(|(new, old)| new != old).collect();
        // A handler that moves arrives before it leaves.
        changes.sort_by_key(|(new, _)| !new.may_name_the_runtime());
        for (new, old) in &changes {
            files::change(host, &new.path, |now| {
                let is_known = [new, old].iter().any(|file| file.text.as_deref() == now);
                ensure!(is_known, "something else has just changed it\n  help: run the command again");
                Ok(new.text.clone())
            })?;
        }
        Ok(!changes.is_empty())
    }
}

/// The files that an entry of `imports` stands for. As in containerd, only a `*` makes it a pattern.
fn expand(host: &Host, import: &Path) -> Result<Vec<PathBuf>> {
    let is_pattern = import.to_string_lossy().contains('*');
    let mut paths = vec![PathBuf::from("/")];
    for component in import.components() {
        let part = component.as_os_str().to_string_lossy();
        match component {
            Component::ParentDir => paths.iter_mut().for_each(|path| _ = path.pop()),
            Component::Normal(_) if is_pattern => {
                // Go negates a class with `^`, and gives `**` no meaning of its own.
                let pattern = Pattern::new(&part.replace("[^", "[!").replace("**", "*"));
                let pattern = pattern.with_context(|| format!("`imports` has {}", Printable::path(import)))?;
                let listings = paths.iter().map(|path| files::list(host, path)).collect::<Result<Vec<_>>>()?;
                paths = listings.into_iter().flatten().filter(|path| pattern.matches(&files::name(path))).collect();
            }
            Component::Normal(name) => paths.iter_mut().for_each(|path| path.push(name)),
            _ => {}
        }
    }
    Ok(paths)
}
