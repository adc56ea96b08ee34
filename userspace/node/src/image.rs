//! The files that the chart's image brings for its node: `isons-oci`, crun and crun's libraries.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// The same in the image and on the node, since crun names its libraries by their whole paths.
pub(crate) const DIRECTORY: &str = "/opt/isons";
pub(crate) const RUNTIME: &str = "/opt/isons/bin/isons-oci";
pub(crate) const CRUN: &str = "/opt/isons/bin/crun";

/// The image's files below [`DIRECTORY`], in the order in which they must arrive.
pub(crate) struct Files(Vec<(PathBuf, Vec<u8>)>);

impl Files {
    pub(crate) fn of_this_image() -> Result<Self> {
        let read = || -> std::io::Result<_> {
            let mut files = Vec::new();
            for directory in fs::read_dir(DIRECTORY)? {
                for file in fs::read_dir(directory?.path())? {
                    let path = file?.path();
                    files.push((path.clone(), fs::read(path)?));
                }
            }
            // Each set of libraries has a directory of its own, so a crun that is running keeps a whole set.
            files.sort_by_key(|(path, _)| path.parent() == Path::new(RUNTIME).parent());
            Ok(Self(files))
        };
        read().with_context(|| format!("cannot read the image's {DIRECTORY}"))
    }

    pub(crate) fn copy(&self) -> Result<()> {
        self.0.iter().try_for_each(|(path, contents)| put(path, contents, Path::new(DIRECTORY)))
    }

    /// Makes `root` a root file system in which [`CRUN`] runs.
    pub(crate) fn copy_crun_below(&self, root: &Path) -> Result<()> {
        let mut files = self.0.iter().filter(|(path, _)| path != Path::new(RUNTIME));
        files.try_for_each(|(path, contents)| put(&root.join(path.strip_prefix("/")?), contents, root))
    }
}

/// Root inside a container runs crun too. So `path` and the directories up to `top` are open, whatever this pod's umask.
fn put(path: &Path, contents: &[u8], top: &Path) -> Result<()> {
    if fs::read(path).ok().as_deref() != Some(contents) {
        isons_ranges::replace_file(path, contents)?;
    }
    path.ancestors().take_while(|path| path.starts_with(top)).try_for_each(|path| {
        fs::set_permissions(path, Permissions::from_mode(0o755))
            .with_context(|| format!("cannot set the mode of {}", path.display()))
    })
}
