//! The first process of every lab guest, and under systemd the service that runs the command.

#![forbid(unsafe_code)]

mod boot;
mod command;
mod ports;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use isons_guest_init::{JOB, Job, MARK, PAYLOAD};

/// As PID 1, returning an error panics the kernel, which the lab reports with the console's tail.
fn main() -> Result<()> {
    if std::process::id() != 1 {
        let cmdline = fs::read_to_string("/proc/cmdline")?;
        ensure!(cmdline.contains(MARK), "this program runs only in a lab guest");
        return command::serve(&read_job(JOB)?);
    }
    let job = read_job(format!("{PAYLOAD}{JOB}"))?;
    boot::enter_root(&job)?;
    if job.root.is_some() {
        boot::start_systemd(&job)
    } else {
        boot::furnish_minimal()?;
        command::serve(&job)
    }
}

fn read_job(path: impl AsRef<Path>) -> Result<Job> {
    Ok(serde_json::from_slice(&fs::read(path).context("cannot read the job")?)?)
}
