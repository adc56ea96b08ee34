//! Naming a process for good, starting one, and waiting for one.

use std::fs::File;
use std::io::Read;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use isons_sys::clone::{self, Child, User};
use isons_sys::ns::UserNs;
use nix::sched::CloneFlags;
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

/// A process that no later one with the same pid is taken for. The names are those of crun's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Process {
    pid: i32,
    #[serde(rename = "process-start-time")]
    started: u64,
}

impl Process {
    pub(crate) fn of(pid: Pid) -> Result<Self> {
        let stat = stat(pid.as_raw()).with_context(|| format!("cannot read /proc/{pid}/stat"))?;
        Ok(Self { pid: pid.as_raw(), started: stat.started })
    }

    pub(crate) fn current() -> Result<Self> {
        Self::of(Pid::this())
    }

    pub(crate) fn pid(self) -> Pid {
        Pid::from_raw(self.pid)
    }

    pub(crate) fn is_alive(self) -> bool {
        stat(self.pid).is_some_and(|stat| stat.started == self.started && stat.runs)
    }
}

/// This process, then its parent, and so on up to the first.
pub(crate) fn lineage() -> impl Iterator<Item = Process> {
    let read = |pid: i32| stat(pid).map(|stat| (Process { pid, started: stat.started }, stat.parent));
    std::iter::successors(read(Pid::this().as_raw()), move |&(_, parent)| read(parent)).map(|(process, _)| process)
}

struct Stat {
    parent: i32,
    started: u64,
    /// Whether any of its threads has not ended.
    runs: bool,
}

fn stat(pid: i32) -> Option<Stat> {
    let mut buffer = [0; 1024];
    let length = File::open(format!("/proc/{pid}/stat")).and_then(|mut file| file.read(&mut buffer)).ok()?;
    let bytes = &buffer[..length];
    let after_name = str::from_utf8(bytes.rsplit(|&byte| byte == b')').next()?).ok()?;
    let fields: Vec<_> = after_name.split_whitespace().collect();
    let has_ended = matches!(*fields.first()?, "Z" | "X") && *fields.get(17)? == "1";
    Some(Stat { parent: fields.get(1)?.parse().ok()?, started: fields.get(19)?.parse().ok()?, runs: !has_ended })
}

/// Runs `body` in a copy of this process.
pub(crate) fn fork(user: User, namespaces: CloneFlags, body: impl FnOnce() -> u8) -> isons_sys::Result<Child> {
    // Looking up accounts starts a thread, which /proc still counts for a moment after it is joined.
    wait_until(Duration::from_secs(10), || clone::has_one_thread().unwrap_or(true));
    clone::spawn(user, namespaces, body)
}

/// A new user namespace with no process in it.
pub(crate) fn new_namespace(user: User) -> isons_sys::Result<UserNs> {
    // A process keeps its user namespace until it is reaped.
    let child = fork(user, CloneFlags::empty(), || 0)?;
    let namespace = UserNs::of_process(child.pid());
    child.wait()?;
    namespace
}

/// Returns whether `is_done` came true in time. It is asked often at first, and ever more seldom.
pub(crate) fn wait_until(patience: Duration, mut is_done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !is_done() {
        if start.elapsed() > patience {
            return false;
        }
        thread::sleep((start.elapsed() / 8).clamp(Duration::from_micros(100), Duration::from_millis(50)));
    }
    true
}
