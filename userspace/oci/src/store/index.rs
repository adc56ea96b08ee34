//! Finding the containers that share something, without reading the records of the others.
//!
//! Each shared thing has a directory, with an empty file for each container. An entry is only a hint.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::{Key, Record, hash};

pub(super) const INDEX: &str = "/run/isons-oci/index";

/// How the index names a user namespace. With the owner in it, no ordinary user's later namespace passes for one of ours.
pub(crate) fn user_namespace(inode: u64, owner: u32) -> String {
    format!("user:{inode}:{owner}")
}

fn directory(shared: &str) -> PathBuf {
    Path::new(INDEX).join(format!("{:016x}", hash(shared.as_bytes())))
}

fn directories(record: &Record) -> Vec<PathBuf> {
    let user = user_namespace(record.namespace, record.owner);
    record.shares.iter().chain([&user]).map(|shared| directory(shared)).collect()
}

pub(super) fn add(key: &Key, record: &Record) -> io::Result<()> {
    directories(record).iter().try_for_each(|directory| {
        fs::create_dir_all(directory)?;
        File::create(directory.join(key.name())).map(drop)
    })
}

/// Without the record, every directory is searched.
pub(super) fn remove(key: &Key, record: Option<&Record>) {
    let all = || fs::read_dir(INDEX).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    for directory in record.map_or_else(all, directories) {
        // The entry may never have been made, and the directory may have others.
        let _ = fs::remove_file(directory.join(key.name()));
        let _ = fs::remove_dir(directory);
    }
}

/// The containers that have `shared`.
pub(crate) fn sharing(shared: &str) -> impl Iterator<Item = Key> + use<> {
    Key::all_in(&directory(shared))
}
