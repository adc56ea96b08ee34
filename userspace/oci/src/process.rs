//! Naming a process for good, and starting one.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};
use isons_sys::clone::{self, Child, User};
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
        let (started, _) = stat(pid.as_raw()).with_context(|| format!("cannot read /proc/{pid}/stat"))?;
        Ok(Self { pid: pid.as_raw(), started })
    }

    pub(crate) fn pid(self) -> Pid {
        Pid::from_raw(self.pid)
    }

    pub(crate) fn is_alive(self) -> bool {
        stat(self.pid) == Some((self.started, true))
    }
}

/// The start time, and whether a thread of the process still runs.
fn stat(pid: i32) -> Option<(u64, bool)> {
    let bytes = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let after_name = str::from_utf8(bytes.rsplit(|&byte| byte == b')').next()?).ok()?;
    let fields: Vec<_> = after_name.split_whitespace().collect();
    let (state, threads, started) = (*fields.first()?, *fields.get(17)?, fields.get(19)?);
    Some((started.parse().ok()?, !matches!(state, "Z" | "X") || threads != "1"))
}

/// Runs `body` in a copy of this process.
pub(crate) fn fork(user: User, namespaces: CloneFlags, body: impl FnOnce() -> u8) -> isons_sys::Result<Child> {
    // Looking up accounts starts a thread, which /proc still lists for a moment after it is joined.
    let start = Instant::now();
    while fs::read_dir("/proc/self/task").is_ok_and(|tasks| tasks.count() > 1) && start.elapsed().as_secs() < 10 {
        thread::sleep(Duration::from_millis(1));
    }
    clone::spawn(user, namespaces, body)
}
