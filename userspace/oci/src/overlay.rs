//! An engine's overlay, described well enough to mount it again. No I/O.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::process::Process;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct EngineOverlay {
    /// Its `st_dev`.
    pub(crate) device: u64,
    /// Those of the outermost mount namespace come first.
    pub(crate) places: Vec<Place>,
    /// With the paths as the engine gave them.
    pub(crate) layers: Layers,
    /// The directory from which relative ones lead to the layers.
    pub(crate) base: PathBuf,
    /// The mount's own options, such as `nodev`.
    pub(crate) flags: Vec<String>,
}

/// Where it is mounted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) namespace: MountNamespace,
    pub(crate) path: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MountNamespace {
    pub(crate) inode: u64,
    /// A process in it, through which others can enter.
    pub(crate) member: Process,
}

impl EngineOverlay {
    /// `None` if it has no upper layer, and so cannot be written.
    pub(crate) fn work(&self) -> Option<PathBuf> {
        self.layers.work.as_ref().map(|work| self.base.join(work))
    }
}

/// An overlay's options.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Layers {
    pub(crate) lower: Vec<PathBuf>,
    pub(crate) upper: Option<PathBuf>,
    pub(crate) work: Option<PathBuf>,
    pub(crate) other: Vec<String>,
}

impl Layers {
    pub(crate) fn parse(options: &[OsString]) -> Result<Self> {
        let mut layers = Self::default();
        for option in options {
            let option = option.to_str().context("it is an overlay whose options are not UTF-8")?;
            let (key, value) = option.split_once('=').unwrap_or((option, ""));
            match key {
                "lowerdir" => layers.lower = unescaped(value, Some(':')),
                "lowerdir+" => layers.lower.push(value.into()),
                "datadir+" => layers.lower.push(PathBuf::new()),
                "upperdir" => layers.upper = unescaped(value, None).pop(),
                "workdir" => layers.work = unescaped(value, None).pop(),
                "ro" | "rw" | "seclabel" => {}
                // Newer kernels show a spelling that they do not take.
                "fsync" if value == "volatile" => layers.other.push(value.to_owned()),
                _ => layers.other.push(option.to_owned()),
            }
        }
        ensure!(
            layers.lower.iter().all(|layer| !layer.as_os_str().is_empty()),
            "it is an overlay with data-only layers, which has no idmapped mounts on this kernel"
        );
        Ok(layers)
    }

    /// The lower layers, then the upper one and the work directory.
    pub(crate) fn directories(&self) -> impl Iterator<Item = &PathBuf> {
        self.lower.iter().chain(&self.upper).chain(&self.work)
    }

    /// The same options, with each of [`Self::directories`] in turn replaced by the next of `paths`.
    pub(crate) fn renamed(&self, paths: impl IntoIterator<Item = PathBuf>) -> Self {
        let mut renamed = self.clone();
        let old = renamed.lower.iter_mut().chain(&mut renamed.upper).chain(&mut renamed.work);
        old.zip(paths).for_each(|(old, new)| *old = new);
        renamed
    }

    /// As `mount` takes them.
    pub(crate) fn text(&self) -> String {
        let lower: Vec<_> = self.lower.iter().map(|path| escaped(path)).collect();
        let upper = self.upper.iter().map(|path| format!("upperdir={}", escaped(path)));
        let work = self.work.iter().map(|path| format!("workdir={}", escaped(path)));
        let all = [format!("lowerdir={}", lower.join(":"))].into_iter().chain(upper).chain(work);
        all.chain(self.other.iter().cloned()).collect::<Vec<_>>().join(",")
    }

    /// As `fsconfig` takes them, for a list of layers that does not fit in a page.
    pub(crate) fn one_by_one(&self) -> Vec<String> {
        let lower = self.lower.iter().map(|path| format!("lowerdir+={}", path.display()));
        let upper = self.upper.iter().map(|path| format!("upperdir={}", escaped(path)));
        let work = self.work.iter().map(|path| format!("workdir={}", escaped(path)));
        lower.chain(upper).chain(work).chain(self.other.iter().cloned()).collect()
    }
}

/// Splits at each `separator`. A backslash makes the next letter plain.
fn unescaped(text: &str, separator: Option<char>) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    let mut path = String::new();
    let mut letters = text.chars();
    while let Some(letter) = letters.next() {
        match letter {
            '\\' => path.extend(letters.next()),
            _ if Some(letter) == separator => paths.push(std::mem::take(&mut path)),
            _ => path.push(letter),
        }
    }
    paths.into_iter().chain([path]).map(PathBuf::from).collect()
}

fn escaped(path: &Path) -> String {
    path.to_string_lossy().replace('\\', r"\\").replace(':', r"\:").replace(',', r"\,")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(options: &[&str]) -> Result<Layers> {
        Layers::parse(&options.iter().map(OsString::from).collect::<Vec<_>>())
    }

    #[test]
    fn layers_are_read_in_both_spellings_and_written_back() {
        let old = parse(&["rw", r"lowerdir=/a\:b:/c", "upperdir=/u", "workdir=/w", "volatile"]).unwrap();
        let new = parse(&["lowerdir+=/a:b", "lowerdir+=/c", "upperdir=/u", "workdir=/w", "fsync=volatile"]).unwrap();
        assert_eq!(old, new);
        assert_eq!(old.text(), r"lowerdir=/a\:b:/c,upperdir=/u,workdir=/w,volatile");
        assert_eq!(old.one_by_one(), ["lowerdir+=/a:b", "lowerdir+=/c", "upperdir=/u", "workdir=/w", "volatile"]);
        assert!(parse(&["lowerdir=/a::/data"]).is_err());
    }
}
