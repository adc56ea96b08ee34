//! Which mounts are attached before crun starts, and where.
//!
//! The kernel locks every mount that is there when the container's mount namespace is made: root inside can neither
//! lift its flags nor unmount it. So each volume goes into the staged root, unless it depends on a file system that
//! crun makes. Such a one is handed to crun, with the volumes inside it attached already.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use isons_idmap::Printable;
use serde_json::{Value, json};

use super::Node;
use super::flags::{self, Flags};
use crate::config::{self, Config};
use crate::facts::{self, Facts, Found, Spot, Whose};
use crate::files::{STAGED_MOUNTS, STAGED_ROOT};
use crate::report::OTHER_RUNTIME;

/// The file systems that root of a user namespace may mount, and that store nothing.
const MOUNTED_INSIDE: [&str; 9] =
    ["proc", "sysfs", "tmpfs", "ramfs", "devpts", "mqueue", "cgroup", "cgroup2", "binfmt_misc"];

/// crun makes the root and all that is attached to it private.
const PROPAGATION: [&str; 6] = ["slave", "rslave", "shared", "rshared", "unbindable", "runbindable"];

#[derive(Debug, Default)]
pub(crate) struct Mounts {
    /// The root file system's directory on the host.
    pub(crate) root: PathBuf,
    pub(crate) root_flags: Flags,
    /// Whether device nodes that are stored in the root and in volumes must stay shut. They belong to ids inside, and
    /// under `--privileged` nothing else would keep an image from bringing a node for the host's disk.
    pub(crate) shuts_stored_devices: bool,
    /// What to make first, in the host's own trees.
    pub(crate) points: Vec<Point>,
    /// In order.
    pub(crate) attachments: Vec<Attachment>,
    /// Where crun will mount within the staged mounts.
    pub(crate) left_to_crun: Vec<Target>,
}

/// A mount point, the working directory or a symlink, with its parents.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Point {
    /// As the container knows it, for messages.
    pub(crate) destination: PathBuf,
    pub(crate) tree: PathBuf,
    pub(crate) path: PathBuf,
    pub(crate) kind: Kind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Directory,
    File,
    Link(PathBuf),
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Attachment {
    /// As the container knows it, for messages.
    pub(crate) destination: PathBuf,
    pub(crate) source: Source,
    pub(crate) target: Target,
    pub(crate) flags: Flags,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Source {
    /// A file or directory of the host's. `is_scratch` if the engine has made it for this container or its pod.
    Host {
        path: PathBuf,
        recursive: bool,
        is_scratch: bool,
    },
    /// A new overlay with these options.
    Overlay(String),
    /// What stands in for a device node of the host's.
    Node(Node),
    /// For a network or IPC namespace that the container's user namespace does not own.
    Sysfs,
    Mqueue,
    /// An empty directory or /dev/null, to hide the target.
    Blank,
    /// The target once more, to give it other flags.
    Target,
    /// No mount, but a symlink with this target, for crun to copy.
    Link(PathBuf),
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Target {
    /// `path` below a mount that is on the stage already.
    Within { top: PathBuf, path: PathBuf },
    /// A new place on the stage, from which crun takes it.
    Apart { path: PathBuf, is_directory: bool },
}

/// A mount that the container will have.
struct Placed {
    path: PathBuf,
    /// `None` if crun makes it.
    staged: Option<Staged>,
    /// Whether crun attaches it, or a mount that it lies in.
    is_late: bool,
}

#[derive(Clone)]
struct Staged {
    /// The mount on the stage that it is or lies in, and that one's path in the container.
    top: (PathBuf, PathBuf),
    /// Where its files are on the host, if they are stored.
    files: Option<PathBuf>,
    is_read_only: bool,
}

struct Planner<'a> {
    config: &'a Config,
    facts: &'a Facts,
    placed: Vec<Placed>,
    mounts: Mounts,
}

/// Leaves in the edited config only the mounts that crun is to make or attach.
pub(super) fn plan(config: &mut Config, facts: &Facts) -> Result<Mounts> {
    let mut edited = std::mem::take(config.list(&["mounts"])).into_iter();
    let mut planner = Planner::new(config, facts);
    let mut for_crun = Vec::new();
    for (index, (mount, (spot, source))) in config.spec.mounts.iter().zip(&facts.paths.mounts).enumerate() {
        let planned = planner.add(index, mount, edited.next().unwrap_or_default(), spot, source);
        let shown = Printable::path(&mount.destination);
        for_crun.extend(planned.with_context(|| format!("cannot give the container its mount {shown}"))?);
    }
    let shown = Printable::path(&config.spec.process.cwd);
    let made = planner.make(&facts.paths.cwd, Kind::Directory);
    made.with_context(|| format!("cannot give the container its working directory {shown}"))?;
    facts.paths.masked.iter().for_each(|spot| planner.underlay(spot, Source::Blank));
    facts.paths.read_only.iter().for_each(|spot| planner.underlay(spot, Source::Target));
    let mounts = planner.mounts;
    *config.list(&["mounts"]) = for_crun;
    Ok(mounts)
}

impl<'a> Planner<'a> {
    fn new(config: &'a Config, facts: &'a Facts) -> Self {
        // A read-only root gets its mount points before it gets the flag, as under runc.
        let staged = Staged { top: (STAGED_ROOT.into(), "/".into()), files: Some(config.root()), is_read_only: false };
        let mounts = Mounts {
            root: config.root(),
            root_flags: Flags::of(config.spec.root.readonly.then_some("ro")),
            shuts_stored_devices: config.spec.allows_every_device(),
            ..Mounts::default()
        };
        Self { config, facts, placed: vec![Placed { path: "/".into(), staged: Some(staged), is_late: false }], mounts }
    }

    /// The mount that `path` will lie on.
    fn below(&self, path: &Path) -> &Placed {
        self.placed.iter().rfind(|placed| path.starts_with(&placed.path)).unwrap_or(&self.placed[0])
    }

    /// Returns what crun is to get in place of `edited`, if anything.
    fn add(
        &mut self,
        index: usize,
        mount: &config::Mount,
        mut edited: Value,
        spot: &Spot,
        found: &facts::Source,
    ) -> Result<Option<Value>> {
        ensure!(spot.path != Path::new("/"), "it would cover the container's root");
        let apart = Path::new(STAGED_MOUNTS).join(index.to_string());
        if let facts::Source::Link(target) = found {
            return self.add_link(spot, target, apart, edited);
        }
        let is_directory = matches!(found, facts::Source::Directory | facts::Source::None);
        self.make(spot, if is_directory { Kind::Directory } else { Kind::File })?;
        let flags = Flags::of(mount.options.iter().map(String::as_str));
        let Some(source) = self.source(mount)? else {
            if flags.is_read_only() && ["tmpfs", "ramfs"].contains(&mount.kind.as_str()) {
                self.underlay(spot, if mount.has("tmpcopyup") { Source::Target } else { Source::Blank });
            }
            self.leave_to_crun(spot);
            self.placed.push(Placed { path: spot.path.clone(), staged: None, is_late: true });
            return Ok(Some(edited));
        };

        let node = match found {
            facts::Source::Device(device) => Node::for_volume(&self.config.spec, index, device),
            _ => None,
        };
        let source = node.map_or(source, Source::Node);

        let files = if let Source::Host { path, .. } = &source { Some(path.clone()) } else { None };
        // Its files cannot be seen yet, so crun is to make and find the mount points in it.
        let is_unseen = matches!(source, Source::Overlay(_));
        let within = self.below(&spot.path).staged.clone();
        let within = within.filter(|_| !is_unseen && !self.must_be_late(mount, &spot.path));
        let is_late = within.is_none() || self.below(&spot.path).is_late;
        let (top, target, for_crun) = match within {
            Some(Staged { top, .. }) => (top.clone(), target_within(&top, &spot.path), None),
            None => {
                if flags.is_read_only() {
                    self.underlay(spot, Source::Blank);
                }
                self.leave_to_crun(spot);
                edited["type"] = "bind".into();
                edited["source"] = json!(apart);
                edited["options"] = json!(options_for_crun(mount));
                ((apart.clone(), spot.path.clone()), Target::Apart { path: apart, is_directory }, Some(edited))
            }
        };
        let staged = (!is_unseen).then(|| Staged { top, files, is_read_only: flags.is_read_only() });
        self.placed.push(Placed { path: spot.path.clone(), staged, is_late });
        self.mounts.attachments.push(Attachment { destination: spot.path.clone(), source, target, flags });
        Ok(for_crun)
    }

    fn add_link(&mut self, spot: &Spot, target: &Path, apart: PathBuf, mut edited: Value) -> Result<Option<Value>> {
        if self.below(&spot.path).staged.is_some() {
            return self.make(spot, Kind::Link(target.to_owned())).map(|()| None);
        }
        edited["source"] = json!(apart);
        self.mounts.attachments.push(Attachment {
            destination: spot.path.clone(),
            source: Source::Link(target.to_owned()),
            target: Target::Apart { path: apart, is_directory: false },
            flags: Flags::default(),
        });
        Ok(Some(edited))
    }

    fn leave_to_crun(&mut self, spot: &Spot) {
        let target = self.below(&spot.path).staged.as_ref().map(|staged| target_within(&staged.top, &spot.path));
        self.mounts.left_to_crun.extend(target);
    }

    /// Whether crun must attach it though it lies on a staged mount. Where /dev is a bind, crun must know to add nothing.
    fn must_be_late(&self, mount: &config::Mount, path: &Path) -> bool {
        let covers_a_late_one = self.placed.iter().any(|placed| placed.is_late && placed.path.starts_with(path));
        covers_a_late_one || path == Path::new("/dev") || PROPAGATION.iter().any(|option| mount.has(option))
    }

    /// `None` if crun can make the mount inside the namespace.
    fn source(&self, mount: &config::Mount) -> Result<Option<Source>> {
        let sharing = &self.facts.sharing;
        match mount.kind.as_str() {
            _ if mount.is_bind() => {}
            "sysfs" if sharing.network != Whose::Own => return Ok(Some(Source::Sysfs)),
            "mqueue" if sharing.ipc == Whose::Host => return Ok(Some(Source::Mqueue)),
            "overlay" => return Ok(Some(Source::Overlay(own_options(mount)))),
            kind if MOUNTED_INSIDE.contains(&kind) => return Ok(None),
            kind => bail!(
                "a user namespace cannot mount the type `{}`; mount it on the host, and bind that",
                Printable::short(kind)
            ),
        }
        ensure!(
            mount.uid_mappings.is_empty() && !mount.options.iter().any(|option| option.contains("idmap=")),
            "it has an id map of its own, and the container's ids are not known beforehand"
        );
        ensure!(
            !mount.has("src-nofollow") && !mount.has("dest-nofollow"),
            "a symlink itself cannot be mounted or mounted on; {OTHER_RUNTIME}"
        );
        let path = self.config.bundle.join(&mount.source);
        Ok(Some(Source::Host { is_scratch: is_scratch(&path), recursive: mount.has("rbind"), path }))
    }

    /// Plans to make `spot`, if it is missing from a tree of the host's. Elsewhere crun makes it.
    fn make(&mut self, spot: &Spot, kind: Kind) -> Result<()> {
        let below = self.below(&spot.path);
        if spot.found == Found::Nothing
            && let Some(Staged { files: Some(tree), is_read_only, .. }) = &below.staged
        {
            let volume = Printable::path(&below.path);
            ensure!(!is_read_only, "it does not exist, and nothing is made in the read-only volume {volume}");
            let path = spot.path.strip_prefix(&below.path)?.to_owned();
            self.mounts.points.push(Point { destination: spot.path.clone(), tree: tree.clone(), path, kind });
        }
        Ok(())
    }

    /// Root inside can unmount what crun mounts. So a locked, read-only mount goes beneath one that guards stored files.
    fn underlay(&mut self, spot: &Spot, source: Source) {
        let is_made = self.mounts.points.iter().any(|point| point.destination == spot.path);
        if (spot.found != Found::Nothing || is_made)
            && let Some(Staged { top, files: Some(_), .. }) = &self.below(&spot.path).staged
        {
            let target = target_within(top, &spot.path);
            let attachment = Attachment { destination: spot.path.clone(), source, target, flags: Flags::of(["ro"]) };
            self.mounts.attachments.push(attachment);
        }
    }
}

fn target_within((top, start): &(PathBuf, PathBuf), path: &Path) -> Target {
    Target::Within { top: top.clone(), path: path.strip_prefix(start).unwrap_or(path).to_owned() }
}

/// crun sets the flags once more, and must not spread them to the volumes inside.
fn options_for_crun(mount: &config::Mount) -> Vec<&str> {
    let options = mount.options.iter().map(String::as_str);
    let kept = options.filter_map(|option| flags::for_the_top(option).or(Some(option).filter(|it| is_propagation(it))));
    ["rbind"].into_iter().chain(kept).collect()
}

/// Those for the file system itself, as `mount` takes them.
fn own_options(mount: &config::Mount) -> String {
    let is_own = |option: &&str| flags::for_the_top(option).is_none() && !is_propagation(option);
    mount.options.iter().map(String::as_str).filter(is_own).collect::<Vec<_>>().join(",")
}

fn is_propagation(option: &str) -> bool {
    PROPAGATION.contains(&option) || option == "private" || option == "rprivate"
}

/// podman's files for one container, such as its /etc/hosts, and the shared memory that Docker makes for one.
fn is_scratch(source: &Path) -> bool {
    let names: Vec<_> = source.iter().filter_map(|name| name.to_str()).collect();
    let is_podmans = names.windows(4).any(|it| it[0].ends_with("-containers") && it[2] == "userdata");
    is_podmans || matches!(names[..], [.., "containers", _, "mounts", "shm"])
}
