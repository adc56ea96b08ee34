//! The ids that still own something in the kernel which has no namespace.
//!
//! A key lives for as long as any keyring links to it, and root cannot remove it. The fence keeps lent ids off the
//! host's System V objects, but a lease may date from an older fence that did not.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;

use isons_sys::{Call as _, Result};

/// The uids that own a key, and the uids and gids that own or made a System V object.
pub(crate) fn owners() -> Result<BTreeSet<u32>> {
    let mut ids: BTreeSet<_> = key_owners(&read("/proc/key-users")?).collect();
    for table in ["/proc/sysvipc/msg", "/proc/sysvipc/sem", "/proc/sysvipc/shm"] {
        ids.extend(ipc_owners(&read(table)?));
    }
    Ok(ids)
}

/// Empty on a kernel without the feature.
fn read(path: &str) -> Result<String> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(String::new()),
        text => text.to(format_args!("read {path}")),
    }
}

fn key_owners(table: &str) -> impl Iterator<Item = u32> {
    table.lines().filter_map(|line| line.split_once(':')?.0.trim().parse().ok())
}

fn ipc_owners(table: &str) -> impl Iterator<Item = u32> {
    let mut lines = table.lines();
    let header = lines.next().unwrap_or_default();
    let cells = lines.flat_map(move |line| header.split_whitespace().zip(line.split_whitespace()));
    cells.filter(|(column, _)| ["uid", "gid", "cuid", "cgid"].contains(column)).filter_map(|(_, id)| id.parse().ok())
}
