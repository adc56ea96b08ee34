//! Work that only a process of its own can do, for a caller that has threads.
//!
//! The child shares the caller's memory, so it costs a fraction of a fork. It makes a few system
//! calls and exits, and it keeps its credentials until it is reaped. Root of a namespace that
//! it joins can stop or kill it, but cannot trace it unless `fs.suid_dumpable` is 1.

use std::ffi::{CStr, c_int};
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd, IntoRawFd, OwnedFd};
use std::path::Path;
use std::{mem, ptr};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, open};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::stat::Mode;
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::sys::{prctl, ptrace};
use nix::unistd::{Pid, Uid, fchdir, fchownat, getpid, getppid, setfsuid, write};
use rustix::fs::CWD;
use rustix::mount::{MoveMountFlags, OpenTreeFlags, move_mount, open_tree};

use crate::mount::Mount;
use crate::ns::UserNs;
use crate::vm_child::{Child, run, run_and_restore};
use crate::{Call, Result, to_nix};

/// Opens a namespace's `uid_map` and `gid_map` for reading and writing.
///
/// This is the quick way for a service. It leaves the caller undumpable, and needs a /proc of the
/// caller's pid namespace.
pub fn open_maps(namespace: &UserNs) -> Result<[File; 2]> {
    let mut join = || setns(namespace, CloneFlags::CLONE_NEWUSER);
    // SAFETY: the task is one system call.
    let zombie = unsafe { run(libc::CLONE_FILES, &mut join) }.to("join the namespace")?;
    let open = |name| {
        let path = format!("/proc/{}/{name}", zombie.0);
        let file = File::options().read(true).write(true).open(path);
        file.to(format_args!("open the namespace's {name}"))
    };
    Ok([open("uid_map")?, open("gid_map")?])
}

/// As [`open_maps`], for a child of `parent`. The kernel takes a map only through a file that was opened in the
/// namespace or in its parent, and reads the outside ids as the parent's.
pub fn open_nested_maps(namespace: &UserNs, parent: &UserNs) -> Result<[File; 2]> {
    let mut join = || setns(namespace, CloneFlags::CLONE_NEWUSER);
    // SAFETY: the task is one system call.
    let member = unsafe { run(libc::CLONE_FILES, &mut join) }.to("join the namespace")?;
    let paths = ["uid_map", "gid_map"].map(|name| format!("/proc/{}/{name}", member.0));
    let mut maps = [None, None];
    let mut task = || {
        setns(parent, CloneFlags::CLONE_NEWUSER)?;
        for (map, path) in maps.iter_mut().zip(&paths) {
            *map = Some(File::from(open(path.as_str(), OFlag::O_RDWR | OFlag::O_CLOEXEC, Mode::empty())?));
        }
        Ok(())
    };
    let action = "open the maps from the parent namespace";
    // SAFETY: the task makes only system calls. Paths this short are copied to its stack.
    unsafe { run(libc::CLONE_FILES, &mut task) }.to(action)?;
    let [uid_map, gid_map] = maps.map(|map| map.ok_or(Errno::EBADF).to(action));
    Ok([uid_map?, gid_map?])
}

/// Fills the lowest descriptors for good. A service calls this before it takes any from a client.
///
/// The child of [`nest`] closes a copy of each of them, and closing a FUSE file waits for its server.
pub fn occupy_low_descriptors() -> Result<()> {
    /// The kernel's smallest descriptor table, which it copies whole.
    const LOW: c_int = 64;
    let null = File::open("/dev/null").to("open /dev/null")?;
    while null.try_clone().to("duplicate a descriptor")?.into_raw_fd() < LOW - 1 {}
    mem::forget(null);
    Ok(())
}

/// Makes a child of `parent` with these maps, owned by `parent`'s uid and gid `owner`.
///
/// No sibling of `parent` could have the same ids: they may be isolated, and overlap may be refused.
pub fn nest(parent: &UserNs, owner: (u32, u32), uid_map: &str, gid_map: &str) -> Result<UserNs> {
    let mut task = || {
        setns(parent, CloneFlags::CLONE_NEWUSER)?;
        let (uid, gid) = owner;
        // SAFETY: no pointer is read, and the caller's descriptor table is left before anything is closed.
        // The C library's wrappers would change the credentials of every thread of the caller.
        unsafe {
            Errno::result(libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE))?;
            Errno::result(libc::syscall(libc::SYS_setresgid, gid, gid, gid))?;
            Errno::result(libc::syscall(libc::SYS_setresuid, uid, uid, uid))?;
        }
        let placeholder = Placeholder::start()?;
        let nested = placeholder.open("ns/user", OFlag::O_RDONLY)?;
        for (name, map) in [("uid_map", uid_map), ("gid_map", gid_map)] {
            write(placeholder.open(name, OFlag::O_WRONLY)?, map.as_bytes())?;
        }
        drop(placeholder);
        setns(nested, CloneFlags::CLONE_NEWUSER)
    };
    // SAFETY: the task makes only system calls, with buffers on its stack.
    let zombie = unsafe { run(libc::CLONE_FILES, &mut task) }.to("make a namespace for the mount's ids")?;
    UserNs::of_process(zombie.0)
}

/// Makes a classic namespace whose owner is the uid and gid `owner`, and calls `prepare` with the /proc directory of
/// a process in it. The caller must be root.
pub fn new_namespace(owner: u32, prepare: impl FnOnce(&Path) -> Result<()>) -> Result<UserNs> {
    let mut task = || {
        // SAFETY: no pointer is read. The C library's wrappers would change the credentials of the caller too.
        unsafe {
            // Some hosts let only a process with capabilities make a user namespace.
            Errno::result(libc::prctl(libc::PR_SET_SECUREBITS, libc::SECBIT_NO_SETUID_FIXUP as libc::c_ulong))?;
            Errno::result(libc::syscall(libc::SYS_setresgid, owner, owner, owner))?;
            Errno::result(libc::syscall(libc::SYS_setresuid, owner, owner, owner))?;
        }
        unshare(CloneFlags::CLONE_NEWUSER)
    };
    // SAFETY: the task makes only system calls.
    let zombie = unsafe { run(libc::CLONE_FILES, &mut task) }.to("make a user namespace")?;
    prepare(format!("/proc/{}", zombie.0).as_ref())?;
    UserNs::of_process(zombie.0)
}

/// Gives a cgroup's file to root of an isolated namespace, whom the host has no number for.
///
/// The kernel lets the file's `owner` do that from inside.
pub fn hand_over(file: impl AsFd, owner: Uid, namespace: &UserNs) -> Result<()> {
    let file = file.as_fd();
    let mut task = || {
        setfsuid(owner);
        setns(namespace, CloneFlags::CLONE_NEWUSER)?;
        fchownat(file, c"", Some(0.into()), Some(0.into()), AtFlags::AT_EMPTY_PATH)
    };
    // SAFETY: the task makes only system calls.
    unsafe { run(libc::CLONE_FILES, &mut task) }.map(drop).to("give a file to the namespace")
}

/// A copy of `detached` from which nobody can take `ro`, `nodev`, `nosuid` or `noexec`.
///
/// Whoever attaches a mount may change its flags, unless it has passed into a less privileged mount
/// namespace before. So it passes through one here.
pub fn seal(detached: Mount) -> Result<Mount> {
    let attach = || {
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(None::<&str>, c"/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)?;
        // Any directory will do but the root, from under which no user namespace can be made.
        move_mount(&detached, c"", CWD, c"/proc", MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH).map_err(to_nix)
    };
    // SAFETY: attaching makes only system calls.
    unsafe { lock_flags(attach, detached.as_fd(), OpenTreeFlags::empty()) }
}

/// A copy of `attached` and the mounts below it, with their flags locked as [`seal`] locks them. None of those
/// below can be unmounted on its own.
pub fn locked_copy(attached: impl AsFd) -> Result<Mount> {
    // SAFETY: there is nothing to prepare.
    unsafe { lock_flags(|| Ok(()), attached.as_fd(), OpenTreeFlags::AT_RECURSIVE) }
}

/// Has a child call `prepare`, and copy `tree` from less privileged namespaces. Its user namespace maps no id.
///
/// # Safety
///
/// `prepare` must not allocate, lock or panic.
unsafe fn lock_flags(
    prepare: impl Fn() -> nix::Result<()>,
    tree: BorrowedFd<'_>,
    depth: OpenTreeFlags,
) -> Result<Mount> {
    let mut copy = None;
    let mut task = || {
        prepare()?;
        // Only the working directory and the root follow a process into a new mount namespace.
        fchdir(tree)?;
        unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC | OpenTreeFlags::AT_EMPTY_PATH;
        copy = Some(open_tree(CWD, c"", flags | depth).map_err(to_nix)?);
        Ok(())
    };
    // SAFETY: the caller's promise, and three more system calls. The copy is in the table that the child shares with us.
    let child = unsafe { run_and_restore(libc::CLONE_FILES, &mut task) };
    child.and_then(|_| copy.ok_or(Errno::EBADF)).map(Mount::from).to("lock a mount's flags")
}

/// A process in a new user namespace, held just after `execve`.
///
/// Its files in /proc belong to its parent's uid only once it is dumpable. By then it has none of our
/// memory, and because it is traced already, nobody else can make it run.
struct Placeholder(Child);

impl Placeholder {
    fn start() -> nix::Result<Self> {
        let parent = getpid();
        let flags = libc::CLONE_NEWUSER as libc::c_long;
        // SAFETY: without CLONE_VM this is a fork, and the child only makes system calls.
        let pid = unsafe { libc::syscall(libc::SYS_clone, flags, 0usize, 0usize, 0usize, 0usize) };
        if Errno::result(pid)? == 0 {
            let errno = Self::execute(parent).err().unwrap_or(Errno::last());
            // SAFETY: ends the child without running any of the parent's exit handlers.
            unsafe { libc::_exit(errno as c_int) }
        }
        let child = Child(Pid::from_raw(pid as libc::pid_t));
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WSTOPPED | WaitPidFlag::WNOWAIT;
        match waitid(Id::Pid(child.0), flags | WaitPidFlag::__WALL)? {
            WaitStatus::PtraceEvent(_, Signal::SIGTRAP, _) => Ok(Self(child)),
            WaitStatus::Exited(_, errno) => Err(Errno::from_raw(errno)),
            _ => Err(Errno::EINTR),
        }
    }

    fn execute(parent: Pid) -> nix::Result<()> {
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        if getppid() != parent {
            return Err(Errno::ESRCH);
        }
        ptrace::traceme()?;
        SigSet::from(Signal::SIGTRAP).thread_unblock()?;
        let program = c"/proc/self/exe".as_ptr();
        let arguments = [program, ptr::null()];
        let environment = [ptr::null()];
        // SAFETY: both arrays hold C strings and end with a null pointer.
        unsafe { libc::execve(program, arguments.as_ptr(), environment.as_ptr()) };
        Err(Errno::last())
    }

    fn open(&self, name: &str, flags: OFlag) -> nix::Result<OwnedFd> {
        let mut path = [0; 64];
        write!(&mut path[..], "/proc/{}/{name}", self.0.0).map_err(|_| Errno::ENAMETOOLONG)?;
        let path = CStr::from_bytes_until_nul(&path).map_err(|_| Errno::ENAMETOOLONG)?;
        open(path, flags, Mode::empty())
    }
}
