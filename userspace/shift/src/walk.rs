//! A depth-first walk on several threads, whose memory depends only on the tree's depth.

use std::ffi::{CStr, CString, OsStr};
use std::num::NonZero;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use isons_sys::inode::WorkingDirectory;
use nix::dir::{Dir, Entry, OwningIter};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, OpenHow, ResolveFlag, fcntl, openat2};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::Mode;

use crate::Result;

/// How many names a thread takes at once. It holds a descriptor for each.
pub(crate) const BATCH: usize = 64;
/// More only contend for the file system's log.
const MAX_THREADS: usize = 8;
const MAX_DEPTH: usize = 4096;
/// Enough for the deepest tree, and for each thread to hold thousands of files.
const WANTED_DESCRIPTORS: u64 = 1 << 17;

pub(crate) struct Directory {
    fd: OwnedFd,
    name: PathBuf,
    parent: Option<Arc<Directory>>,
    depth: usize,
}

impl Directory {
    pub(crate) fn top(fd: OwnedFd, path: &Path) -> Arc<Self> {
        Arc::new(Self { fd, name: path.into(), parent: None, depth: 0 })
    }

    /// A handle on the entry itself, even if it is a symlink. EXDEV if it is a mount point.
    pub(crate) fn open(&self, name: &CStr) -> nix::Result<OwnedFd> {
        let how = OpenHow::new()
            .flags(OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC)
            .resolve(ResolveFlag::RESOLVE_NO_XDEV | ResolveFlag::RESOLVE_NO_SYMLINKS);
        openat2(&self.fd, name, how)
    }

    /// For messages only.
    pub(crate) fn path(&self) -> PathBuf {
        let chain: Vec<_> = std::iter::successors(Some(self), |directory| directory.parent.as_deref()).collect();
        chain.iter().rev().map(|directory| &directory.name).collect()
    }

    /// For messages only.
    pub(crate) fn path_of(&self, name: &CStr) -> PathBuf {
        self.path().join(OsStr::from_bytes(name.to_bytes())).components().collect()
    }

    fn list(&self) -> nix::Result<OwningIter> {
        let flags = OFlag::O_RDONLY | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        Dir::openat(&self.fd, ".", flags, Mode::empty()).map(Dir::into_iter)
    }
}

impl AsFd for Directory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// Deals with some entries of a directory, and returns the names of those to descend into.
type Visit<'a> = &'a (dyn Fn(&Arc<Directory>, &[Entry]) -> Result<Vec<CString>> + Sync);
/// Told about a directory that could not be read.
type Unreadable<'a> = &'a (dyn Fn(PathBuf, Errno) + Sync);

enum Task {
    Enter(Arc<Directory>, CString),
    Continue(Arc<Directory>, OwningIter),
}

struct Queue {
    tasks: Vec<Task>,
    busy: usize,
    idle: usize,
    outcome: Result<()>,
}

struct Walk<'a> {
    queue: Mutex<Queue>,
    changed: Condvar,
    visit: Visit<'a>,
    unreadable: Unreadable<'a>,
}

/// Visits everything below `top`. The first error from `visit` ends the walk.
pub(crate) fn walk(top: &Arc<Directory>, visit: Visit<'_>, unreadable: Unreadable<'_>) -> Result<()> {
    // Each level holds up to two descriptors. Should they run out, `unreadable` hears of it.
    raise_descriptor_limit();
    let first = top.list().map_err(|errno| unreadable(top.path(), errno));
    let tasks = first.map(|entries| Task::Continue(top.clone(), entries)).into_iter().collect();
    let queue = Mutex::new(Queue { tasks, busy: 0, idle: 0, outcome: Ok(()) });
    let walk = Walk { queue, changed: Condvar::new(), visit, unreadable };
    std::thread::scope(|scope| {
        let work = || {
            WorkingDirectory::dedicate_thread();
            walk.work();
        };
        // One more than there are cores, since one is often waiting for the disk.
        let wanted = (std::thread::available_parallelism().map_or(1, NonZero::get) + 1).min(MAX_THREADS);
        if (0..wanted).filter_map(|_| std::thread::Builder::new().spawn_scoped(scope, work).ok()).count() == 0 {
            walk.work();
        }
    });
    walk.queue.into_inner().unwrap_or_else(PoisonError::into_inner).outcome
}

/// Returns the new limit.
fn raise_descriptor_limit() -> u64 {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return 0 };
    let set = |limit: &u64| setrlimit(Resource::RLIMIT_NOFILE, *limit, *limit).is_ok();
    [hard.max(WANTED_DESCRIPTORS), hard].into_iter().find(set).unwrap_or(soft)
}

/// How many files each thread of a walk can hold open besides, each with its directory.
pub(crate) fn spare_descriptors(any: impl AsFd) -> usize {
    let spare = raise_descriptor_limit().min(WANTED_DESCRIPTORS) as usize / (4 * MAX_THREADS);
    // The kernel waits for every CPU each time that it enlarges a table which threads share, so that is done now.
    let _ = fcntl(any, FcntlArg::F_DUPFD_CLOEXEC((spare * MAX_THREADS) as i32)).map(nix::unistd::close);
    spare
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Walk<'_> {
    fn work(&self) {
        let mut queue = lock(&self.queue);
        while queue.outcome.is_ok() {
            if let Some(task) = queue.tasks.pop() {
                queue.busy += 1;
                drop(queue);
                let outcome = self.perform(task);
                queue = lock(&self.queue);
                queue.busy -= 1;
                if queue.outcome.is_ok() {
                    queue.outcome = outcome;
                }
            } else if queue.busy > 0 {
                queue.idle += 1;
                queue = self.changed.wait(queue).unwrap_or_else(PoisonError::into_inner);
                queue.idle -= 1;
            } else {
                break;
            }
        }
        self.changed.notify_all();
    }

    fn perform(&self, task: Task) -> Result<()> {
        let (directory, mut entries) = match task {
            Task::Continue(directory, entries) => (directory, entries),
            Task::Enter(parent, name) => match enter(&parent, &name) {
                Ok(entered) => entered,
                Err(errno) => {
                    (self.unreadable)(parent.path_of(&name), errno);
                    return Ok(());
                }
            },
        };
        let is_dots = |entry: &Entry| [c".", c".."].contains(&entry.file_name());
        let batch = entries.by_ref().filter(|entry| !entry.as_ref().is_ok_and(is_dots)).take(BATCH);
        let batch = batch.collect::<nix::Result<Vec<_>>>().unwrap_or_else(|errno| {
            (self.unreadable)(directory.path(), errno);
            Vec::new()
        });
        if batch.len() == BATCH {
            // Another thread can take the rest meanwhile.
            self.push([Task::Continue(directory.clone(), entries)]);
        }
        let below = (self.visit)(&directory, &batch)?;
        self.push(below.into_iter().map(|name| Task::Enter(directory.clone(), name)));
        Ok(())
    }

    fn push(&self, tasks: impl IntoIterator<Item = Task>) {
        let mut queue = lock(&self.queue);
        queue.tasks.extend(tasks);
        if queue.idle > 0 && !queue.tasks.is_empty() {
            self.changed.notify_all();
        }
    }
}

fn enter(parent: &Arc<Directory>, name: &CStr) -> nix::Result<(Arc<Directory>, OwningIter)> {
    if parent.depth == MAX_DEPTH {
        return Err(Errno::ENAMETOOLONG);
    }
    let directory = Directory {
        fd: parent.open(name)?,
        name: OsStr::from_bytes(name.to_bytes()).into(),
        parent: Some(parent.clone()),
        depth: parent.depth + 1,
    };
    let entries = directory.list()?;
    Ok((Arc::new(directory), entries))
}
