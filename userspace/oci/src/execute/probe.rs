//! Finding out which namespace an engine's containers will get, before there is one.

use std::fs;
use std::path::Path;

use anyhow::{Result, bail};
use isons_sys::clone::{self, User};
use nix::mount::{MsFlags, mount};
use nix::sched::CloneFlags;

use super::stage::mount_stage;
use crate::args::Globals;
use crate::files::{STAGE, open_path};
use crate::store::Lock;
use crate::{facts, process, report};

/// Whether a container on an overlay, as engines make them, gets an isolated namespace. The caller must be the
/// host's root, and have one thread.
pub fn isolates_overlays() -> Result<bool> {
    if !clone::isolated_supported() {
        return Ok(false);
    }
    let child = process::fork(User::Same, CloneFlags::empty(), || {
        on_an_overlay().inspect_err(|error| report::error(&Globals::default(), error)).map_or(2, u8::from)
    })?;
    match child.wait()?.status() {
        status @ (0 | 1) => Ok(status == 1),
        _ => bail!("cannot try out an isolated namespace on an overlay"),
    }
}

/// The overlay lies in a mount namespace that ends with this process.
fn on_an_overlay() -> Result<bool> {
    drop(Lock::take()?);
    mount_stage()?;
    let [first, second, merged] = ["first", "second", "merged"].map(|name| Path::new(STAGE).join(name));
    [&first, &second, &merged].into_iter().try_for_each(fs::create_dir)?;
    let options = format!("lowerdir={}:{}", first.display(), second.display());
    mount(Some("overlay"), &merged, Some("overlay"), MsFlags::empty(), Some(options.as_str()))?;
    Ok(facts::why_not_isolated(&open_path(merged)?)?.is_none())
}
