//! A cgroup for the container to manage, which goes when the container does.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use isons_sys::Call;
use isons_sys::clone::User;
use nix::sched::CloneFlags;
use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, statfs};
use nix::unistd::{AccessFlags, Gid, Pid, Uid, eaccess, fchown, geteuid, getpid};

use crate::Host;
use crate::error::{Error, Explain, Result};
use crate::identity::Space;
use crate::protocol::Process;

const MOUNT: &str = "/sys/fs/cgroup";

/// What the manager of a subtree may write. The limits in the top directory stay the host's.
const DELEGATED: [&str; 4] = [".", "cgroup.procs", "cgroup.threads", "cgroup.subtree_control"];

const SCOPE_TIMEOUT: Duration = Duration::from_secs(25);

/// The cgroup that this process is in.
fn current() -> Result<PathBuf> {
    let unified = statfs(MOUNT).is_ok_and(|it| it.filesystem_type() == CGROUP2_SUPER_MAGIC);
    let text = fs::read_to_string("/proc/self/cgroup").to("read /proc/self/cgroup")?;
    let path = text.lines().find_map(|line| line.strip_prefix("0::/")).filter(|_| unified);
    let path = path.ok_or(nix::Error::ENOENT).to("find cgroup2 at /sys/fs/cgroup")?;
    Ok(Path::new(MOUNT).join(path))
}

fn is_writable(cgroup: &Path) -> bool {
    eaccess(&cgroup.join("cgroup.procs"), AccessFlags::W_OK).is_ok()
}

/// Whether no process is in `cgroup` but `ours`.
fn holds_only(cgroup: &Path, ours: &[Pid]) -> bool {
    fs::read_to_string(cgroup.join("cgroup.procs"))
        .is_ok_and(|pids| pids.lines().all(|pid| pid.parse().is_ok_and(|pid| ours.contains(&Pid::from_raw(pid)))))
}

/// A cgroup that holds processes cannot pass controllers down. So if this process shares its
/// cgroup, or may not write to it, it asks systemd for a scope. Without systemd it stays.
pub(crate) fn move_to_own_scope() {
    let Ok(before) = current() else { return };
    let pid = getpid();
    if is_writable(&before) && holds_only(&before, &[pid]) || !Path::new("/run/systemd/system").is_dir() {
        return;
    }
    let asked = Command::new("busctl")
        .arg(if geteuid().is_root() { "--system" } else { "--user" })
        .args(["call", "org.freedesktop.systemd1", "/org/freedesktop/systemd1"])
        .args(["org.freedesktop.systemd1.Manager", "StartTransientUnit", "ssa(sv)a(sa(sv))"])
        .args([&format!("isons-{pid}.scope"), "fail", "3", "PIDs", "au", "1", &pid.to_string()])
        .args(["Delegate", "b", "true", "CollectMode", "s", "inactive-or-failed", "0"])
        .stdin(Stdio::null())
        .output();
    if asked.is_ok_and(|output| output.status.success()) {
        // The reply only says that the job is queued.
        let start = Instant::now();
        while current().is_ok_and(|now| now == before) && start.elapsed() < SCOPE_TIMEOUT {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

/// The container's cgroup, below the supervisor's.
pub(crate) struct Cgroup<'a> {
    parent: PathBuf,
    path: PathBuf,
    /// Where the supervisor went, to leave the parent empty.
    aside: Option<PathBuf>,
    space: &'a Space,
}

impl<'a> Cgroup<'a> {
    /// Makes it, moves `child` in, and hands it to root of the namespace.
    pub(crate) fn delegate(child: Pid, space: &'a Space, host: &mut Host<'_>) -> Result<Self> {
        let parent = current()?;
        let path = create(&parent)?;
        let mut cgroup = Self { parent, path, aside: None, space };
        enter(&cgroup.path, child).to("move the command into its cgroup")?;
        if holds_only(&cgroup.parent, &[getpid()]) {
            let aside = cgroup.aside.insert(cgroup.path.with_extension("supervisor"));
            fs::create_dir(&aside).and_then(|()| enter(aside, getpid())).to("move to a cgroup of our own")?;
            switch_controllers(&cgroup.parent, "cgroup.controllers", '+');
        }
        match space.root() {
            Some((uid, _)) if uid == geteuid() => {}
            Some((uid, gid)) if geteuid().is_root() => give(&open_delegated(&cgroup.path)?, uid, gid)?,
            // An isolated id has no name outside, but the files' owner may hand them over from within.
            None => {
                let files = open_delegated(&cgroup.path)?;
                cgroup.inside(Space::join, || give(&files, 0.into(), 0.into()))?;
            }
            Some(_) => {
                let directory = File::open(&cgroup.path).to("open the cgroup")?;
                host.broker("delegating a cgroup")?
                    .delegate_cgroup(&space.namespace, directory.as_fd())
                    .map_err(Error::Broker)?;
            }
        }
        Ok(cgroup)
    }

    /// Runs `job` in a child that has joined the namespace.
    fn inside(&self, join: fn(&Space) -> Result<()>, job: impl FnOnce() -> Result<()>) -> Result<()> {
        let (_helper, link) = Process::spawn(User::Same, CloneFlags::empty(), |link| {
            join(self.space)?;
            job()?;
            link.send(&[])
        })?;
        link.expect().map(drop)
    }
}

/// What cannot be removed is empty, and goes with the supervisor's own cgroup.
impl Drop for Cgroup<'_> {
    fn drop(&mut self) {
        if remove(&self.path).is_err() {
            // An ordinary user has no rights over the cgroups that the container made.
            let _ = self.inside(Space::join_as_root, || Ok(remove(&self.path).to("remove the cgroup")?));
            let _ = fs::remove_dir(&self.path);
        }
        if let Some(aside) = &self.aside {
            switch_controllers(&self.parent, "cgroup.subtree_control", '-');
            let _ = enter(&self.parent, getpid()).and_then(|()| fs::remove_dir(aside));
        }
    }
}

fn create(parent: &Path) -> Result<PathBuf> {
    // A supervisor that was killed leaves its cgroup behind. A live one's is never empty.
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let pid = name.to_str().and_then(|name| name.strip_prefix("isons-")?.parse().ok());
        if pid.is_some_and(|pid: i32| pid == getpid().as_raw() || !Path::new(&format!("/proc/{pid}")).exists()) {
            let _ = is_empty(&entry.path()) && remove(&entry.path()).is_ok();
        }
    }
    let path = parent.join(format!("isons-{}", getpid()));
    fs::create_dir(&path).to("make a cgroup").about(parent)?;
    Ok(path)
}

fn is_empty(cgroup: &Path) -> bool {
    fs::read_to_string(cgroup.join("cgroup.events")).is_ok_and(|events| events.contains("populated 0"))
}

fn enter(cgroup: &Path, pid: Pid) -> io::Result<()> {
    fs::write(cgroup.join("cgroup.procs"), pid.to_string())
}

/// Switches each controller named in the file `list` for the children of `cgroup`, where it can.
fn switch_controllers(cgroup: &Path, list: &str, sign: char) {
    for name in fs::read_to_string(cgroup.join(list)).unwrap_or_default().split_whitespace() {
        let _ = fs::write(cgroup.join("cgroup.subtree_control"), format!("{sign}{name}"));
    }
}

fn open_delegated(cgroup: &Path) -> Result<Vec<File>> {
    DELEGATED.iter().map(|name| File::open(cgroup.join(name)).to("open the cgroup").about(cgroup)).collect()
}

fn give(files: &[File], uid: Uid, gid: Gid) -> Result<()> {
    Ok(files.iter().try_for_each(|file| fchown(file, Some(uid), Some(gid))).to("hand over the cgroup")?)
}

/// The depth is bounded by the length of a path.
fn remove(cgroup: &Path) -> io::Result<()> {
    let entries: Vec<_> = fs::read_dir(cgroup)?.collect::<io::Result<_>>()?;
    for entry in entries {
        if entry.file_type()?.is_dir() {
            remove(&entry.path())?;
        }
    }
    fs::remove_dir(cgroup)
}
