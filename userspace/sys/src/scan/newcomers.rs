//! A look at only the processes that have started since an earlier look. Its cost does not grow with the others.

use std::collections::HashSet;
use std::fs;
use std::mem::MaybeUninit;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, OwnedFd};

use nix::fcntl::{OFlag, open, readlinkat};
use nix::sys::stat::Mode;
use rustix::fs::{RawDir, SeekFrom, seek};
use serde::{Deserialize, Serialize};

use super::Namespace;
use crate::error::to_nix;
use crate::ns::{RawMaps, UserNs};
use crate::{Call, Result};

/// The position of pid N in the directory /proc is N plus this.
const FIRST_POSITION: u64 = 258;
/// The youngest processes may be about to make a namespace, so this many pids are looked at again.
const YOUNGEST: u32 = 16;
/// Processes can start between the reading of a mark's two numbers. The pids never go round in so few.
const SLACK: u64 = 256;
const MAX_UNMAPPED: usize = 32;

/// How far a look has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mark {
    /// Since the boot.
    forks: u64,
    last_pid: u32,
    /// Processes whose namespace still lacked a map.
    unmapped: Vec<u32>,
}

impl Mark {
    /// A mark to take before a whole scan.
    pub fn now() -> Result<Self> {
        let number = |path: &str, find: fn(&str) -> Option<&str>| {
            let text = fs::read_to_string(path).to(format_args!("read {path}"))?;
            let number = find(&text).and_then(|word| word.parse::<u64>().ok());
            number.ok_or(nix::errno::Errno::EBADMSG).to(format_args!("read {path}"))
        };
        let forks = number("/proc/stat", |text| text.lines().rev().find_map(|line| line.strip_prefix("processes ")))?;
        let last_pid = number("/proc/loadavg", |text| text.split_whitespace().next_back())? as u32;
        Ok(Self { forks, last_pid, unmapped: Vec::new() })
    }

    /// Has the next look return to those of `namespaces` whose maps can still be written.
    pub fn watching(mut self, namespaces: &[Namespace]) -> Self {
        let unmapped = namespaces.iter().rev().filter(|it| it.raw_maps.uid.is_empty() || it.raw_maps.gid.is_empty());
        self.unmapped = unmapped.filter_map(|it| it.pids.first().copied()).take(MAX_UNMAPPED).collect();
        self
    }

    /// The pids that may have been given out between this mark and `now`.
    fn pids_until(&self, now: &Self) -> RangeInclusive<u32> {
        match now.last_pid.checked_sub(self.last_pid) {
            Some(distance) if now.forks.saturating_sub(self.forks) <= u64::from(distance) + SLACK => {
                self.last_pid.saturating_sub(YOUNGEST)..=now.last_pid
            }
            _ => 0..=u32::MAX,
        }
    }
}

/// The children of the caller's namespace that processes younger than `since` are in or below, and the next mark.
pub fn newcomers(since: &Mark) -> Result<(Vec<Namespace>, Mark)> {
    let now = Mark::now()?;
    let proc = open("/proc", OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty()).to("open /proc")?;
    let own = UserNs::current()?.inode();
    let mut seen = HashSet::from([format!("user:[{own}]").into()]);
    let mut found = Vec::new();
    for pid in since.unmapped.iter().copied().chain(processes(&proc, since.pids_until(&now))?) {
        // A process may end at any step, and then holds nothing.
        if let Ok(link) = readlinkat(&proc, format!("{pid}/ns/user").as_str())
            && !seen.contains(&link)
            && let Ok(namespace) = outermost_of(pid, own)
        {
            seen.insert(link);
            found.extend(namespace);
        }
    }
    let mark = now.watching(&found);
    Ok((found, mark))
}

fn outermost_of(pid: u32, own: u64) -> Result<Option<Namespace>> {
    let directory = std::path::PathBuf::from(format!("/proc/{pid}"));
    let namespace = UserNs::open(&directory.join("ns/user"))?;
    let inode = namespace.inode();
    let Some(outermost) = namespace.outermost()? else { return Ok(None) };
    let maps = if outermost.inode() == inode { RawMaps::read(&directory) } else { outermost.maps() }?;
    Ok(Some(Namespace { pids: vec![pid], ..Namespace::of(&outermost, Some(own), maps)? }))
}

fn processes(proc: &OwnedFd, pids: RangeInclusive<u32>) -> Result<Vec<u32>> {
    seek(proc, SeekFrom::Start(FIRST_POSITION + u64::from(*pids.start()))).map_err(to_nix).to("read /proc")?;
    // The kernel makes an entry for each process that it lists, so a small buffer keeps it from running far ahead.
    let mut buffer = [MaybeUninit::uninit(); 512];
    let mut entries = RawDir::new(proc.as_fd(), &mut buffer);
    let mut found = Vec::new();
    while let Some(entry) = entries.next() {
        match entry.map_err(to_nix).to("read /proc")?.file_name().to_str().map(str::parse::<u32>) {
            Ok(Ok(pid)) if pid > *pids.end() => break,
            Ok(Ok(pid)) => found.push(pid),
            _ => {}
        }
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pid_is_looked_at_once_the_numbers_have_gone_round() {
        let mark = |forks, last_pid| Mark { forks, last_pid, unmapped: Vec::new() };
        assert_eq!(mark(5_000, 900).pids_until(&mark(5_100, 1_000)), 884..=1_000);
        assert_eq!(mark(5_000, 900).pids_until(&mark(37_000, 400)), 0..=u32::MAX);
        assert_eq!(mark(5_000, 900).pids_until(&mark(37_600, 1_000)), 0..=u32::MAX);
    }

    #[test]
    fn proc_is_read_from_the_first_pid_that_is_asked_for() {
        let proc = open("/proc", OFlag::O_DIRECTORY, Mode::empty()).unwrap();
        let own = std::process::id();
        assert_eq!(processes(&proc, own..=own).unwrap(), [own]);
        assert!(!processes(&proc, own + 1..=u32::MAX).unwrap().contains(&own));
    }
}
