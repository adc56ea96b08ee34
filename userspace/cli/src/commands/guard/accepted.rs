//! The last stored settings that the guard accepted, for a boot at which they have a mistake.
//!
//! No fault here may keep a guard from starting, so each is only a warning.

use std::fs;
use std::io::ErrorKind;

use anyhow::{Result, ensure};
use isons_guard::Config;
use isons_idmap::Printable;
use serde::{Deserialize, Serialize};

use crate::output;

const FILE: &str = "/var/lib/isons/guard.json";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    version: u32,
    config: T,
}

pub(super) fn read() -> Option<Config> {
    let read = || -> Result<Option<Config>> {
        let bytes = match fs::read(FILE) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => bytes?,
        };
        let Stored::<serde_json::Value> { version, config } = serde_json::from_slice(&bytes)?;
        ensure!(version == VERSION, "it has format version {version}, and this isons reads version {VERSION}");
        Ok(Some(serde_json::from_value(config)?))
    };
    read().unwrap_or_else(|cause| {
        output::warning(format_args!("cannot read {FILE}: {}", Printable::new(&cause.to_string())));
        None
    })
}

pub(super) fn write(config: Config) {
    let write = || -> Result<()> {
        let bytes = serde_json::to_vec(&Stored { version: VERSION, config })?;
        if fs::read(FILE).ok().as_ref() != Some(&bytes) {
            isons_ranges::replace_file(FILE.as_ref(), &bytes)?;
        }
        Ok(())
    };
    write()
        .unwrap_or_else(|cause| output::warning(format_args!("these settings are not kept for a later boot: {cause}")));
}
