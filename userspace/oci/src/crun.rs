//! Finding and running crun.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use isons_idmap::Printable;
use isons_sys::channel::Channel;
use isons_sys::clone::{Child, User};
use nix::libc;
use nix::sched::CloneFlags;
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{AccessFlags, access};
use serde_json::Value;

use crate::args::Invocation;
use crate::process::{self, Process};
use crate::report;

/// podman runs some commands with no PATH.
const USUAL_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// crun, and the command line that it is to get.
pub(crate) struct Crun<'a> {
    program: PathBuf,
    pub(crate) invocation: &'a Invocation,
}

/// Where the program `name` is: beside the running one, or on PATH.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let beside = env::current_exe().ok().and_then(|us| Some(us.parent()?.to_owned()));
    let path = env::var_os("PATH").filter(|path| !path.is_empty()).unwrap_or(USUAL_PATH.into());
    let directories = beside.into_iter().chain(env::split_paths(&path)).filter(|directory| directory.is_absolute());
    directories
        .map(|directory| directory.join(name))
        .find(|path| path.is_file() && access(path, AccessFlags::X_OK).is_ok())
}

/// The container's first process, from crun's state. Asking crun would cost a process for each.
pub(crate) fn init_process(root: &Path, id: &str) -> Option<Process> {
    serde_json::from_slice(&fs::read(status_file(root, id)).ok()?).ok()
}

/// The container's top cgroup, from crun's state and relative to the root of the hierarchy. It may have none.
pub(crate) fn cgroup(root: &Path, id: &str) -> Option<PathBuf> {
    let status: Value = serde_json::from_slice(&fs::read(status_file(root, id)).ok()?).ok()?;
    let path = status["cgroup-path"].as_str()?.trim_start_matches('/');
    (!path.is_empty()).then(|| path.into())
}

/// The file that is there from the end of a container's `create` to its `delete`.
pub(crate) fn status_file(root: &Path, id: &str) -> PathBuf {
    root.join(id).join("status")
}

impl<'a> Crun<'a> {
    pub(crate) fn find(invocation: &'a Invocation) -> Result<Self> {
        let program = find_program("crun")
            .context("crun is neither beside isons-oci nor on the engine's PATH; install the package `crun`")?;
        Ok(Self { program, invocation })
    }

    /// `options` go straight after the command's name.
    fn command(&self, options: &[OsString]) -> Command {
        let Invocation { globals, words, .. } = self.invocation;
        let (name, rest) = words.split_at(1);
        let mut command = Command::new(&self.program);
        command.arg("--root").arg(&globals.root).args(&globals.words).args(name).args(options).args(rest);
        command
    }

    fn cannot_run(&self) -> String {
        format!("cannot run {}", Printable::path(&self.program))
    }

    /// Becomes crun. Returns only on failure.
    pub(crate) fn replace_us(&self) -> Result<u8> {
        self.replace_us_with(&[])
    }

    /// The same, with more `options` for the command.
    pub(crate) fn replace_us_with(&self, options: &[OsString]) -> Result<u8> {
        Err(self.command(options).exec()).with_context(|| self.cannot_run())
    }

    /// Runs crun to its end, and returns its status.
    ///
    /// crun starts only once `before` has been told its process. From then on it finishes even if we are
    /// killed, because a crun that is killed halfway leaves its cgroup behind.
    pub(crate) fn run(&self, options: &[OsString], before: impl FnOnce(Process) -> Result<()>) -> Result<u8> {
        let (ours, theirs) = Channel::pair()?;
        let mut ours = Some(ours);
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let child = process::fork(User::Same, CloneFlags::empty(), || {
            ours = None;
            if matches!(theirs.receive(), Ok(Some(_))) && mask.thread_set_mask().is_ok() {
                let error = anyhow::Error::new(self.command(options).exec()).context(self.cannot_run());
                report::error(&self.invocation.globals, &error);
            }
            1
        })?;
        before(Process::of(child.pid())?)?;
        ours.map(|ours| ours.send(b"go", &[])).transpose()?;
        wait_passing_signals(child)
    }
}

/// `run` in the foreground passes signals on to the container, so crun must get ours.
fn wait_passing_signals(child: Child) -> Result<u8> {
    let signals = SignalFd::with_flags(&SigSet::all(), SfdFlags::SFD_CLOEXEC)?;
    let process = Process::of(child.pid())?;
    while process.is_alive() {
        // A terminal's signals go to the whole process group, and crun has had its own.
        if let Some(signal) = signals.read_signal()?
            && signal.ssi_signo != libc::SIGCHLD as u32
            && signal.ssi_code != libc::SI_KERNEL
        {
            child.signal(signal.ssi_signo as i32)?;
        }
    }
    Ok(child.wait()?.status())
}
