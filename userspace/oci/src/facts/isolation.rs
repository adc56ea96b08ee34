//! Whether the kernel has an isolated namespace for a container.

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use isons_sys::clone::{self, User};
use isons_sys::mount::Mount;
use isons_sys::ns::UserNs;
use nix::errno::Errno;

use super::overlay::is_overlay;
use crate::process;

/// `None` if a container with the root file system `root` can have one.
pub(crate) fn why_not_isolated(root: &OwnedFd) -> Result<Option<&'static str>> {
    if !clone::isolated_supported() {
        return Ok(Some("this kernel has no isolated user namespaces"));
    }
    let namespace = match process::new_namespace(User::Isolated { owner: None }) {
        Err(error) if error.errno() == Errno::ENOSPC => {
            return Ok(Some("the limit kernel.userns_isolated_max or user.max_user_namespaces is reached"));
        }
        made => made.context("cannot make an isolated user namespace")?,
    };
    // Whoever mounts the layers again must have the ids of root inside, and the host cannot name those.
    let is_in_the_way = is_overlay(root)? && cannot_idmap(root, &namespace)?;
    Ok(is_in_the_way.then_some("the root file system is an overlay, and this kernel cannot idmap one"))
}

/// Whether the file system of `tree` has no idmapped mounts.
pub(crate) fn cannot_idmap(tree: impl AsFd, namespace: &UserNs) -> Result<bool> {
    Ok(Mount::bind(tree)?.idmap(namespace).is_err_and(|error| error.errno() == Errno::EINVAL))
}
