//! Running a closure in a child process, so that it can change ids and namespaces.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::waitpid;
use nix::unistd::{self, ForkResult, Pid};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::sys;

/// A child that has done its job and waits. Dropping it kills it and its children.
pub(crate) struct Parked(Pid);

impl Parked {
    pub(crate) fn pid(&self) -> Pid {
        self.0
    }

    /// Leaves the child to end with the guest, which saves freeing all that it holds.
    pub(crate) fn abandon(self) {
        std::mem::forget(self);
    }
}

impl Drop for Parked {
    fn drop(&mut self) {
        // Both fail only if the child is gone already.
        let _ = killpg(self.0, Signal::SIGKILL);
        let _ = waitpid(self.0, None);
    }
}

/// Runs `job` in a child, which then keeps its ids and whatever `job` leaked.
pub(crate) fn park<T: Serialize + DeserializeOwned>(job: impl FnOnce() -> Result<T>) -> Result<(Parked, T)> {
    let (reader, mut writer) = std::io::pipe()?;
    let ForkResult::Parent { child } = sys::fork()? else {
        let answer = detach().and_then(|()| job());
        let answer = answer.map_err(|error| format!("{error:#}"));
        // If this fails, the parent reports the missing answer.
        let _ = writeln!(writer, "{}", serde_json::json!(answer));
        drop(writer);
        loop {
            unistd::pause();
        }
    };
    drop(writer);
    let child = Parked(child);
    let mut line = String::new();
    BufReader::new(reader).read_line(&mut line)?;
    let answer: Result<T, String> = serde_json::from_str(&line).context("a child died without an answer")?;
    Ok((child, answer.map_err(|error| anyhow!(error))?))
}

/// Gives the child a process group, and keeps it from holding the probe's output open.
fn detach() -> Result<()> {
    unistd::setpgid(Pid::from_raw(0), Pid::from_raw(0))?;
    let null = File::options().write(true).open("/dev/null")?;
    unistd::dup2_stdout(&null)?;
    Ok(unistd::dup2_stderr(&null)?)
}

/// Runs `job` in a child that ends with it.
pub(crate) fn ask<T: Serialize + DeserializeOwned>(job: impl FnOnce() -> Result<T>) -> Result<T> {
    Ok(park(job)?.1)
}

/// Waits for something that the kernel does late, such as freeing.
pub(crate) fn wait_until(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(start.elapsed().as_secs() < 120, "timed out until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}
