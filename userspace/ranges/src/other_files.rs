//! Other programs' files, read and replaced with the care that our own get.

use std::fs::{self, File};
use std::path::Path;

use crate::error::OnFile;
use crate::replace::Staged;
use crate::{Error, Host, Result};

impl Host {
    /// The contents of a system file such as `etc/docker/daemon.json`, or `None` if there is no such file.
    pub fn read_file(&self, file: &str) -> Result<Option<Vec<u8>>> {
        self.read(file)
    }

    /// Replaces a system file, atomically, by what `change` makes of it. `None` stands for no file, on both
    /// sides. The owner, the mode and a symlink stay. Returns whether anything changed.
    pub fn change_file<E: From<Error>>(
        &self,
        file: &str,
        change: impl Fn(Option<&[u8]>) -> std::result::Result<Option<Vec<u8>>, E>,
    ) -> std::result::Result<bool, E> {
        // Nothing is made for a change that is refused or is none.
        let old = self.read(file)?;
        if change(old.as_deref())? == old {
            return Ok(false);
        }
        let path = self.resolve(file)?;
        let directory = path.parent().unwrap_or(Path::new("/"));
        fs::create_dir_all(directory).on("create", directory)?;
        let _lock = File::open(directory).and_then(|it| it.lock().map(|()| it)).on("lock", directory)?;
        match change(self.read(file)?.as_deref())? {
            Some(new) => Staged::write(path.clone(), &new, &path)?.commit()?,
            None => fs::remove_file(&path).on("remove", &path)?,
        }
        Ok(true)
    }
}
