//! Runs the job's command and reports how it ended.

use std::fs::File;
use std::io::{self, PipeWriter, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::thread;

use anyhow::{Context, Result, anyhow};
use isons_guest_init::{Job, LATE_FILES, Outcome, STATUS_PORT, STDERR_PORT, STDIN_PORT, STDOUT_PORT};
use nix::errno::Errno;
use nix::sys::wait::{WaitStatus, wait};
use nix::unistd::Pid;

use crate::{boot, ports};

pub(crate) const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// Returns only on failure. Closing a port would drop what is still queued, so the lab ends the guest.
pub(crate) fn serve(job: &Job) -> Result<()> {
    if Path::new(LATE_FILES).exists() {
        boot::move_tree(Path::new(LATE_FILES), Path::new("/"))?;
    }
    let shares = job.shares.iter().map(boot::mount_share).collect::<Result<Vec<_>>>()?;
    boot::close_directories(job)?;
    if job.wake_cpus {
        boot::wake_cpus()?;
    }
    let mut status_port = ports::open(STATUS_PORT)?;
    let stdin_port = ports::open(STDIN_PORT)?;
    let (stdout_port, stderr_port) = (ports::open(STDOUT_PORT)?, ports::open(STDERR_PORT)?);
    let (stdout_pipe, stdout) = io::pipe()?;
    let (stderr_pipe, stderr) = io::pipe()?;
    let (done, running) = io::pipe()?;

    let outcome = thread::scope(|scope| -> Result<Outcome> {
        let stdout_len = scope.spawn(|| ports::send(stdout_pipe, &stdout_port, &done));
        let stderr_len = scope.spawn(|| ports::send(stderr_pipe, &stderr_port, &done));
        let status = run(job, stdin_port, stdout, stderr);
        drop(running);
        let lost = |_| anyhow!("the command's output was lost");
        Ok(Outcome {
            status: status?,
            stdout_len: stdout_len.join().map_err(lost)??,
            stderr_len: stderr_len.join().map_err(lost)??,
        })
    })?;
    // Writes go straight to the host, but not those to a mapping that a background process still has.
    shares.iter().try_for_each(nix::unistd::syncfs).context("cannot write a share back to the host")?;
    status_port.write_all(format!("{}\n", serde_json::to_string(&outcome)?).as_bytes())?;
    loop {
        thread::park();
    }
}

fn run(job: &Job, stdin_port: File, stdout: PipeWriter, mut stderr: PipeWriter) -> Result<u8> {
    let (program, args) = job.command.split_first().context("the job has no command")?;
    let mut command;
    if job.terminal {
        let terminal = ports::wait_for("/dev/hvc0", || File::options().read(true).write(true).open("/dev/hvc0").ok())?;
        command = Command::new("setsid");
        command.args(["-c", program]);
        command.stdin(terminal.try_clone()?).stdout(terminal.try_clone()?).stderr(terminal);
    } else {
        let (stdin, stdin_pipe) = io::pipe()?;
        thread::spawn(|| ports::receive(stdin_port, stdin_pipe));
        command = Command::new(program);
        command.stdin(stdin).stdout(stdout).stderr(stderr.try_clone()?).process_group(0);
    }
    command.args(args).current_dir("/root").env_clear();
    command.envs([("PATH", PATH), ("HOME", "/root"), ("USER", "root")]).envs(&job.env);
    match command.spawn() {
        Ok(child) => reap_until(Pid::from_raw(child.id().try_into()?)),
        Err(error) => {
            writeln!(stderr, "cannot run {program:?} in the guest: {error}")?;
            Ok(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 })
        }
    }
}

/// PID 1 inherits every orphan, and must reap those too.
fn reap_until(child: Pid) -> Result<u8> {
    loop {
        match wait() {
            Ok(WaitStatus::Exited(pid, code)) if pid == child => return Ok(code as u8),
            Ok(WaitStatus::Signaled(pid, signal, _)) if pid == child => return Ok(128 + signal as u8),
            // nix reports EINVAL for a process that a real-time signal killed, and does not say which.
            Err(Errno::EINVAL) if nix::sys::signal::kill(child, None).is_err() => return Ok(u8::MAX),
            Ok(_) | Err(Errno::EINTR | Errno::EINVAL) => {}
            Err(error) => return Err(error).context("cannot wait for the command"),
        }
    }
}
