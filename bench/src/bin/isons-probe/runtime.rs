//! Turning a mode on, and making containers as a well-behaved runtime does in that mode.

use std::fmt::Display;
use std::fs;
use std::process::{Command, Output};

use anyhow::{Context, Result, ensure};
use isons_idmap::BLOCK;
use isons_probe::Mode;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::Pid;

use crate::namespace::{Ids, Namespace};

pub(crate) struct Runtime {
    pub(crate) mode: Mode,
    enforcing: bool,
    ranges_taken: u32,
}

impl Runtime {
    /// Lifts the limits that are not under test. The mode is not in force yet.
    pub(crate) fn new(mode: Mode) -> Result<Self> {
        const PLENTY: u64 = 1 << 18;
        sysctl("user/max_user_namespaces", PLENTY)?;
        sysctl("fs/file-max", PLENTY)?;
        setrlimit(Resource::RLIMIT_NOFILE, PLENTY, PLENTY)?;
        // Waking a child on another emulated CPU takes far longer than the work that it does.
        let mut first = CpuSet::new();
        first.set(0)?;
        sched_setaffinity(Pid::from_raw(0), &first)?;
        Ok(Self { mode, enforcing: false, ranges_taken: 0 })
    }

    /// Puts the mode in force.
    pub(crate) fn enforce(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.enforcing, true) {
            return Ok(());
        }
        let guard = |policy| isons(&["guard", "start", "--policy", policy]).map(drop);
        match self.mode {
            Mode::Stock | Mode::Ranges | Mode::Isolated => Ok(()),
            Mode::GuardStrict => guard("strict"),
            Mode::GuardCompatible => guard("compatible"),
            Mode::Exclusive1 => sysctl("kernel/userns_exclusive", 1),
            Mode::Exclusive2 => sysctl("kernel/userns_exclusive", 2),
        }
    }

    /// Makes way for another mode in the same guest.
    pub(crate) fn relax(&mut self) -> Result<()> {
        self.enforcing = false;
        match self.mode {
            Mode::Stock | Mode::Ranges | Mode::Isolated => Ok(()),
            Mode::GuardStrict | Mode::GuardCompatible => isons(&["guard", "stop"]).map(drop),
            Mode::Exclusive1 | Mode::Exclusive2 => sysctl("kernel/userns_exclusive", 0),
        }
    }

    /// How many refusals the mode has logged so far.
    pub(crate) fn refusals(&self) -> Result<usize> {
        Ok(match self.mode {
            Mode::Stock | Mode::Ranges | Mode::Isolated => 0,
            Mode::GuardStrict | Mode::GuardCompatible => isons(&["events", "--json"])?.lines().count(),
            Mode::Exclusive1 | Mode::Exclusive2 => output("dmesg", &[])?.matches("userns: refused").count(),
        })
    }

    /// The start of [`BLOCK`] host ids that this runtime has not used before.
    pub(crate) fn fresh_range(&mut self) -> Result<u32> {
        self.ranges_taken += 1;
        if self.mode != Mode::Ranges {
            return Ok((15 + self.ranges_taken) * BLOCK);
        }
        let name = format!("probe-{}", self.ranges_taken);
        let range: serde_json::Value = serde_json::from_str(&isons(&["range", "alloc", &name, "--json"])?)?;
        ensure!(range["uid"] == range["gid"], "the pools differ: {range}");
        Ok(serde_json::from_value(range["uid"]["start"].clone())?)
    }

    /// The mode's standard container.
    pub(crate) fn container(&mut self) -> Result<Namespace> {
        let start = self.fresh_range()?;
        Namespace::new(&self.ids(start, BLOCK))
    }

    /// The given range, in the modes that need one.
    pub(crate) fn ids(&self, start: u32, count: u32) -> Ids {
        match self.mode {
            Mode::Isolated => Ids::Isolated,
            _ => Ids::range(start, count),
        }
    }
}

/// Moves this process to the cgroup that systemd would give a service.
pub(crate) fn join_service(name: &str) -> Result<()> {
    let cgroup = format!("/sys/fs/cgroup/system.slice/{name}.service");
    fs::create_dir_all(&cgroup)?;
    Ok(fs::write(format!("{cgroup}/cgroup.procs"), "0")?)
}

pub(crate) fn sysctl(name: &str, value: impl Display) -> Result<()> {
    let path = format!("/proc/sys/{name}");
    fs::write(&path, value.to_string()).with_context(|| format!("writing {value} to {path}"))
}

fn isons(args: &[&str]) -> Result<String> {
    output("isons", args)
}

fn output(program: &'static str, args: &[&str]) -> Result<String> {
    let Output { status, stdout, stderr } = Command::new(program).args(args).output().context(program)?;
    ensure!(status.success(), "`{program} {}` failed: {}", args.join(" "), String::from_utf8_lossy(&stderr));
    Ok(String::from_utf8_lossy(&stdout).into_owned())
}
