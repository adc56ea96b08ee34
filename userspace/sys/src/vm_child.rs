//! Children that share the caller's memory, make a few system calls and exit.
//!
//! A fork copies page tables, so its cost grows with the caller's memory. This one's does not. The zombie keeps
//! its credentials until it is reaped, so /proc still describes the user namespace that it joined. Root of that
//! namespace can stop or kill the child, but cannot trace it unless `fs.suid_dumpable` is 1.

use std::ffi::{c_int, c_void};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::unistd::Pid;

const STACK_BYTES: usize = 64 * 1024;

pub(crate) type Task<'a> = &'a mut dyn FnMut() -> nix::Result<()>;

/// A child that is killed, if it still lives, and reaped when dropped.
pub(crate) struct Child(pub(crate) Pid);

impl Drop for Child {
    fn drop(&mut self) {
        // The child is ours and unreaped, so neither call can fail.
        let _ = kill(self.0, Signal::SIGKILL);
        while waitpid(self.0, Some(WaitPidFlag::__WALL)) == Err(Errno::EINTR) {}
    }
}

/// Runs `task` in a child, and returns its zombie. EINTR means that a signal stopped or killed it.
///
/// The caller stays undumpable.
///
/// # Safety
///
/// `task` may be killed at any point, so it must not allocate, lock or panic.
pub(crate) unsafe fn run(flags: c_int, task: Task<'_>) -> nix::Result<Child> {
    let _undumpable = Undumpable::begin()?;
    Undumpable::state().restore = false;
    // SAFETY: the caller's promise.
    unsafe { run_and_restore(flags, task) }
}

/// As [`run`], but a caller that was dumpable is so again afterwards.
///
/// # Safety
///
/// As for [`run`].
pub(crate) unsafe fn run_and_restore(flags: c_int, mut task: Task<'_>) -> nix::Result<Child> {
    extern "C" fn enter(task: *mut c_void) -> c_int {
        // SAFETY: the parent passes this pointer, and leaves the task alone until the child is dead.
        let task = unsafe { &mut *task.cast::<Task<'_>>() };
        task().err().map_or(0, |errno| errno as c_int)
    }

    let _undumpable = Undumpable::begin()?;
    let mut stack = Box::<[u128]>::new_uninit_slice(STACK_BYTES / size_of::<u128>());
    // The child must run none of our signal handlers.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let (top, task) = (stack.as_mut_ptr_range().end, &raw mut task);
    // SAFETY: the stack and the task outlive the child, which is dead when `await_exit` returns. With no
    // exit signal, nobody else can reap it.
    let pid = unsafe { libc::clone(enter, top.cast(), flags | libc::CLONE_VM, task.cast()) };
    let outcome = Errno::result(pid).and_then(|pid| await_exit(Child(Pid::from_raw(pid))));
    mask.thread_set_mask()?;
    outcome
}

/// Waits until `child` is dead. A stop counts as failure, or it could hold the caller for ever.
fn await_exit(child: Child) -> nix::Result<Child> {
    let flags = WaitPidFlag::WEXITED | WaitPidFlag::WSTOPPED | WaitPidFlag::WNOWAIT | WaitPidFlag::__WALL;
    match waitid(Id::Pid(child.0), flags)? {
        WaitStatus::Exited(_, 0) => Ok(child),
        WaitStatus::Exited(_, errno) => Err(Errno::from_raw(errno)),
        _ => Err(Errno::EINTR),
    }
}

/// Keeps others from tracing a child. The flag belongs to the memory, so it covers every thread of ours too.
struct Undumpable;

struct UndumpableState {
    holders: usize,
    /// Whether the last holder makes the process dumpable again.
    restore: bool,
}

impl Undumpable {
    fn begin() -> nix::Result<Self> {
        let mut state = Self::state();
        if state.holders == 0 {
            // SAFETY: the call takes no pointer. nix would report 2, dumpable for root alone, as true.
            state.restore = unsafe { libc::prctl(libc::PR_GET_DUMPABLE) } == 1;
        }
        prctl::set_dumpable(false)?;
        state.holders += 1;
        Ok(Self)
    }

    fn state() -> MutexGuard<'static, UndumpableState> {
        static STATE: Mutex<UndumpableState> = Mutex::new(UndumpableState { holders: 0, restore: false });
        STATE.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Undumpable {
    fn drop(&mut self) {
        let mut state = Self::state();
        state.holders -= 1;
        if state.holders == 0 && state.restore {
            // The same call has just succeeded with the other value.
            let _ = prctl::set_dumpable(true);
        }
    }
}
