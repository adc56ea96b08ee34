//! The stage: a tmpfs in a mount namespace of the runtime's own, where crun finds what the plan has for it.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use isons_idmap::Printable;
use isons_sys::in_child;
use isons_sys::inode::link_to;
use isons_sys::mount::{Mount, Restrict};
use isons_sys::owned_ns::OwnedNs;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};

use super::mount_namespace::WayBack;
use super::space::Space;
use super::trees::{Role, Trees, set_flags};
use super::{device_nodes, network};
use crate::files::{STAGE, STAGED_MOUNTS, STAGED_ROOT, STAGED_USER_NAMESPACE, make_directory, open_path};
use crate::plan::{Attachment, Mounts, Plan, Source, Target};

/// The namespace ends once this is dropped and crun has finished.
pub(super) struct Stage<'a> {
    trees: Trees<'a>,
    mounts: &'a Mounts,
    _way_back: WayBack,
}

/// Moves this process into a new mount namespace, which still receives the host's mounts, and mounts the stage there.
pub(super) fn mount_stage() -> Result<()> {
    let none = None::<&str>;
    make_directory(STAGE, 0o711)?;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_SLAVE, none)?;
    Ok(mount(Some("isons"), STAGE, Some("tmpfs"), MsFlags::empty(), Some("mode=711"))?)
}

impl<'a> Stage<'a> {
    pub(super) fn enter(space: &'a Space, mounts: &'a Mounts) -> Result<Self> {
        let way_back = WayBack::here()?;
        mount_stage().context("cannot make a mount namespace for the container's mounts")?;
        make_directory(STAGED_MOUNTS, 0o711)?;
        fs::create_dir(STAGED_ROOT)?;
        Ok(Self { trees: Trees::new(space, mounts.shuts_stored_devices), mounts, _way_back: way_back })
    }

    /// For a root that the kernel can idmap.
    pub(super) fn attach_root(&self) -> Result<()> {
        self.trees.attach(&self.mounts.root, &open_path(STAGED_ROOT)?, true, Role::Root).map(drop)
    }

    /// Adds all else to the root, and returns the path of the config for crun. `network` is a lent namespace.
    pub(super) fn finish(&self, plan: &Plan, network: Option<&OwnedNs>) -> Result<PathBuf> {
        let root = open_path(STAGED_ROOT)?;
        if self.mounts.shuts_stored_devices {
            isons_sys::remount::set_flags(&root, nix::libc::MOUNT_ATTR_NODEV, None, false)?;
        }
        for attachment in &self.mounts.attachments {
            let shown = Printable::path(&attachment.destination);
            self.attach(attachment, network).with_context(|| format!("cannot give the container its mount {shown}"))?;
        }
        self.trees.close(&self.mounts.left_to_crun);
        set_flags(root, &self.mounts.root_flags)?;
        device_nodes::provide(&plan.nodes, self.trees.space)?;
        // crun copies the root with the whole mount namespace, which locks it, but takes these one by one.
        if self.mounts.attachments.iter().any(|attachment| matches!(attachment.target, Target::Apart { .. })) {
            let apart = open_path(STAGED_MOUNTS)?;
            in_child::locked_copy(&apart)?.attach(apart)?;
        }
        Mount::bind(&self.trees.space.namespace)?.attach(File::create_new(STAGED_USER_NAMESPACE)?)?;

        // Its environment may hold secrets.
        let path = Path::new(STAGE).join("config.json");
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        file.write_all(&serde_json::to_vec(&plan.config)?).context("cannot write the edited config")?;
        Ok(path)
    }

    fn attach(&self, attachment: &Attachment, network: Option<&OwnedNs>) -> Result<()> {
        let target = match (&attachment.target, &attachment.source) {
            (Target::Apart { path, .. }, Source::Link(target)) => return Ok(symlink(target, path)?),
            (Target::Apart { path, is_directory }, _) => new_point(path, *is_directory)?,
            (Target::Within { top, path }, _) => self.trees.find_below(open_path(top)?, path)?,
        };
        // A relay would refuse `fstat`.
        let is_directory = || open_path(link_to(&target) + "/").is_ok();
        let made = match &attachment.source {
            Source::Host { path, recursive, is_scratch } => {
                let role = if *is_scratch { Role::Scratch } else { Role::Volume };
                return set_flags(self.trees.attach(path, &target, *recursive, role)?, &attachment.flags);
            }
            Source::Overlay(options) => return set_flags(self.attach_overlay(options, &target)?, &attachment.flags),
            Source::Node(node) => device_nodes::make(node, self.trees.space)?,
            Source::Sysfs => network::sysfs(network)?,
            Source::Mqueue => Mount::new("mqueue", &["source=mqueue"], Restrict::default())?,
            Source::Blank if is_directory() => Mount::new("tmpfs", &["source=tmpfs", "mode=755"], Restrict::default())?,
            Source::Blank => Mount::bind(open_path("/dev/null")?)?,
            Source::Target | Source::Link(_) => Mount::bind_recursive(&target)?,
        };
        made.attach(target)?;
        set_flags(made, &attachment.flags)
    }

    /// The host's root mounts it, as runc would. Then it is a volume like any other.
    fn attach_overlay(&self, options: &str, target: &OwnedFd) -> Result<Mount> {
        let place = Path::new(STAGE).join("overlay");
        make_directory(&place, 0o700)?;
        let mounted = mount(Some("overlay"), &place, Some("overlay"), MsFlags::empty(), Some(options));
        mounted.context("cannot mount the overlay; the kernel's log says why")?;
        let copy = self.trees.attach(&place, target, false, Role::Volume)?;
        umount2(&place, MntFlags::MNT_DETACH)?;
        Ok(copy)
    }
}

fn new_point(path: &Path, is_directory: bool) -> Result<OwnedFd> {
    if is_directory { fs::create_dir(path) } else { File::create_new(path).map(drop) }?;
    open_path(path)
}
