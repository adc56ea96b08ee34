//! The walk through /proc.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, open};
use nix::sched::CloneFlags;
use nix::sys::stat::Mode;

use super::{Namespace, Scan};
use crate::mount_table;
use crate::ns::{self, RawMaps, UserNs};
use crate::ns_member::MountView;
use crate::{Call, Error, Result};

/// The links in /proc/PID/ns, other than `user` and `mnt`.
const OTHER_KINDS: [&str; 8] = ["cgroup", "ipc", "net", "pid", "pid_for_children", "time", "time_for_children", "uts"];

/// Mount namespaces can hold each other in a chain, and each link costs the scan two descriptors.
const MAX_MOUNT_DEPTH: usize = 64;

type Found<'a> = &'a mut dyn FnMut(&Namespace, &UserNs);

struct Search<'a> {
    scan: Scan,
    /// Positions in `scan.namespaces`, by inode.
    users: HashMap<u64, usize>,
    /// Namespaces of other kinds that were followed already.
    others: HashSet<u64>,
    mount_depth: usize,
    found: Found<'a>,
}

pub(super) fn run(found: Found<'_>) -> Result<Scan> {
    let mut search =
        Search { scan: Scan::default(), users: HashMap::new(), others: HashSet::new(), mount_depth: 0, found };
    search.record(&UserNs::current()?, None, RawMaps::read("/proc/self".as_ref())?)?;
    let mut pids = numbered_entries("/proc".as_ref())?;
    pids.sort_unstable();
    // Members first: their maps can be read without starting a process.
    for &pid in &pids {
        let outcome = search.membership(pid);
        search.tolerate(outcome)?;
    }
    for &pid in &pids {
        let outcome = search.holdings(pid);
        search.tolerate(outcome)?;
    }
    Ok(search.scan)
}

impl Search<'_> {
    /// Things vanish during a scan, and some are out of reach. Only a lack of resources ends it.
    fn tolerate(&mut self, outcome: Result<()>) -> Result<()> {
        use Errno::{EAGAIN, EINVAL, EMFILE, ENFILE, ENOENT, ENOMEM, ESRCH, EXDEV};
        match outcome.as_ref().map_err(Error::errno) {
            Ok(()) | Err(ENOENT | ESRCH | EINVAL) => {}
            Err(EAGAIN | EMFILE | ENFILE | ENOMEM | EXDEV) => return outcome,
            Err(_) => self.scan.hidden += 1,
        }
        Ok(())
    }

    fn membership(&mut self, pid: u32) -> Result<()> {
        let dir = format!("/proc/{pid}");
        let link = Path::new(&dir).join("ns/user");
        let mut inode = identify(&link)?;
        if !inode.is_some_and(|inode| self.users.contains_key(&inode)) {
            let namespace = UserNs::open(&link)?;
            inode = Some(namespace.inode());
            // The maps are this namespace's only if the process is still in it afterwards.
            let maps = RawMaps::read(dir.as_ref()).ok();
            let maps = maps.filter(|_| identify(&link).is_ok_and(|now| now == inode));
            self.user(&namespace, maps)?;
        }
        if let Some(&index) = inode.and_then(|inode| self.users.get(&inode)) {
            self.scan.namespaces[index].pids.push(pid);
        }
        Ok(())
    }

    /// Follows the other namespaces and the descriptors of each thread of a process.
    fn holdings(&mut self, pid: u32) -> Result<()> {
        let tasks = format!("/proc/{pid}/task");
        for tid in numbered_entries(tasks.as_ref())? {
            let dir = Path::new(&tasks).join(tid.to_string());
            let outcome = self.thread(&dir, tid == pid || !share_descriptors(pid, tid));
            self.tolerate(outcome)?;
        }
        Ok(())
    }

    fn thread(&mut self, dir: &Path, has_own_descriptors: bool) -> Result<()> {
        self.follow(&dir.join("ns/mnt"), Some(dir))?;
        for kind in OTHER_KINDS {
            let outcome = self.follow(&dir.join("ns").join(kind), None);
            self.tolerate(outcome)?;
        }
        if has_own_descriptors {
            for fd in numbered_entries(&dir.join("fd"))? {
                match self.follow(&dir.join(format!("fd/{fd}")), None) {
                    // Another user's FUSE file refuses even root. It is no namespace.
                    Err(error) if error.errno() == Errno::EACCES => {}
                    outcome => self.tolerate(outcome)?,
                }
            }
        }
        Ok(())
    }

    /// Follows `path` if it is a namespace. `member` is the /proc directory of a thread in it.
    fn follow(&mut self, path: &Path, member: Option<&Path>) -> Result<()> {
        if identify(path)?.is_none_or(|inode| self.knows(inode)) {
            return Ok(());
        }
        let action = format_args!("open {path:?}");
        let fd = ns::open_namespace(path).to(action)?;
        let kind = ns::kind(fd.as_fd()).to(action)?;
        if kind == CloneFlags::CLONE_NEWUSER {
            return self.user(&UserNs::from_fd(fd)?, None);
        }
        self.others.extend(ns::identify(fd.as_fd(), "".as_ref()).to(action)?);
        if let Some(owner) = UserNs::owning(fd.as_fd())? {
            self.user(&owner, None)?;
        }
        if kind == CloneFlags::CLONE_NEWNS {
            self.mounts(fd.as_fd(), member)?;
        }
        Ok(())
    }

    fn knows(&self, inode: u64) -> bool {
        self.users.contains_key(&inode) || self.others.contains(&inode)
    }

    /// Follows the namespaces that are bind-mounted in a mount namespace.
    fn mounts(&mut self, namespace: BorrowedFd<'_>, member: Option<&Path>) -> Result<()> {
        if self.mount_depth == MAX_MOUNT_DEPTH {
            return Err(Error::new("follow a chain of mounts", Errno::ELOOP));
        }
        // A member may be in a chroot and see only some mounts, so it is the second choice.
        let MountView { mountinfo, root } = match (MountView::of_namespace(namespace), member) {
            (Ok(view), _) => view,
            (Err(_), Some(member)) => open(member, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty())
                .and_then(MountView::open)
                .to(format_args!("read the mounts of {}", member.display()))?,
            (Err(error), None) => return Err(error),
        };
        for mount in mount_table::read_from(mountinfo).to("read the namespace's mounts")? {
            let Some(inode) = mounted_namespace(&mount).filter(|&inode| !self.knows(inode)) else {
                continue;
            };
            let mut path = OsString::from(format!("/proc/thread-self/fd/{}", root.as_raw_fd()));
            path.push(&mount.mount_point);
            self.mount_depth += 1;
            let outcome = self.follow(path.as_ref(), None);
            self.mount_depth -= 1;
            if outcome.is_ok() && !self.knows(inode) {
                // Another mount covers it.
                self.scan.hidden += 1;
            }
            self.tolerate(outcome)?;
        }
        Ok(())
    }

    /// Records a user namespace and its ancestors, unless it is not below the caller's.
    fn user(&mut self, namespace: &UserNs, maps: Option<RawMaps>) -> Result<()> {
        if self.users.contains_key(&namespace.inode()) {
            return Ok(());
        }
        let Some(parent) = namespace.parent()? else {
            return Ok(());
        };
        self.user(&parent, None)?;
        let maps = maps.map_or_else(|| namespace.maps(), Ok)?;
        self.record(namespace, Some(parent.inode()), maps)
    }

    fn record(&mut self, namespace: &UserNs, parent: Option<u64>, maps: RawMaps) -> Result<()> {
        let entry = Namespace::of(namespace, parent, maps)?;
        (self.found)(&entry, namespace);
        self.users.insert(entry.inode, self.scan.namespaces.len());
        self.scan.namespaces.push(entry);
        Ok(())
    }
}

fn identify(path: &Path) -> Result<Option<u64>> {
    ns::identify(AT_FDCWD, path).to(format_args!("look at {path:?}"))
}

/// The inode in a root of the form `user:[INODE]`.
fn mounted_namespace(mount: &mount_table::Entry) -> Option<u64> {
    let root = mount.root.to_str().filter(|_| mount.fs_type == "nsfs")?;
    root.split_once(":[")?.1.strip_suffix(']')?.parse().ok()
}

fn numbered_entries(dir: &Path) -> Result<Vec<u32>> {
    let action = format_args!("read {}", dir.display());
    let mut numbers = Vec::new();
    for entry in fs::read_dir(dir).to(action)? {
        let name = entry.to(action)?.file_name();
        numbers.extend(name.to_str().and_then(|name| name.parse::<u32>().ok()));
    }
    Ok(numbers)
}

/// Whether two threads are known to have one descriptor table.
fn share_descriptors(a: u32, b: u32) -> bool {
    const KCMP_FILES: libc::c_int = 2;
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_kcmp, a, b, KCMP_FILES, 0usize, 0usize) == 0 }
}
