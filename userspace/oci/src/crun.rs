//! All that the runtime knows of crun: where it is, how it is called, and what it stores.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use isons_idmap::Printable;
use isons_sys::channel::Channel;
use isons_sys::clone::{Child, User};
use nix::libc;
use nix::sched::CloneFlags;
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{AccessFlags, access};
use serde_json::Value;

use crate::args::{Globals, Line};
use crate::files::read_limited;
use crate::process::{self, Process};
use crate::report;
use crate::store::Lock;

/// podman runs some commands with no PATH.
const USUAL_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

/// These start a container in a user namespace without its AppArmor profile.
const DROPPING_THE_PROFILE: [&str; 1] = ["1.27"];
/// Names the file of the last crun that was found not to be one of those.
const TRUSTED: &str = "/run/isons-oci/crun";

/// crun, and the options that go before its command.
pub(crate) struct Crun<'a> {
    program: PathBuf,
    globals: &'a Globals,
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

/// Becomes crun with this very command line. Returns only on failure.
pub(crate) fn replace_us_unchanged(words: &[OsString]) -> Result<u8> {
    Err(Command::new(program()?).args(words).exec()).context("cannot run crun")
}

fn program() -> Result<PathBuf> {
    find_program("crun")
        .context("crun is neither beside isons-oci nor on the engine's PATH; install the package `crun`")
}

/// What crun stores of a container. Asking crun would cost a process for each question.
pub(crate) struct State(PathBuf);

impl State {
    pub(crate) fn of(root: &Path, id: &str) -> Self {
        Self(root.join(id).join("status"))
    }

    /// True from the end of a container's `create` to its `delete`, and where that cannot be told.
    pub(crate) fn exists(&self) -> bool {
        self.0.try_exists().unwrap_or(true)
    }

    /// The container's first process, while that lives.
    pub(crate) fn init(&self) -> Option<Process> {
        serde_json::from_slice(&fs::read(&self.0).ok()?).ok().filter(|init: &Process| init.is_alive())
    }

    /// The container's top cgroup, relative to the root of the hierarchy. It may have none.
    pub(crate) fn cgroup(&self) -> Option<PathBuf> {
        let path = self.text("cgroup-path")?;
        let path = path.trim_start_matches('/');
        (!path.is_empty()).then(|| path.into())
    }

    pub(crate) fn bundle(&self) -> Option<PathBuf> {
        self.text("bundle").map(PathBuf::from)
    }

    fn text(&self, key: &str) -> Option<String> {
        let status: Value = serde_json::from_slice(&fs::read(&self.0).ok()?).ok()?;
        status[key].as_str().map(str::to_owned)
    }
}

impl<'a> Crun<'a> {
    pub(crate) fn find(globals: &'a Globals) -> Result<Self> {
        Ok(Self { program: program()?, globals })
    }

    pub(crate) fn globals(&self) -> &Globals {
        self.globals
    }

    /// Where crun keeps its state. A container's id is unique only within that.
    pub(crate) fn root(&self) -> &Path {
        &self.globals.root
    }

    fn command(&self, line: &Line) -> Command {
        let mut command = Command::new(&self.program);
        command.arg("--root").arg(&self.globals.root).args(&self.globals.words).args(line.words());
        command
    }

    fn cannot_run(&self) -> String {
        format!("cannot run {}", Printable::path(&self.program))
    }

    /// What crun prints for a command without options.
    pub(crate) fn read(&self, command: &str) -> Result<String> {
        let output = self.command(&Line::bare(command)).output().with_context(|| self.cannot_run())?;
        ensure!(output.status.success(), "`crun {command}` failed: {}", Printable::new(&output.stderr));
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Refuses a crun that would leave a container in a user namespace unconfined.
    pub(crate) fn require_apparmor(&self) -> Result<()> {
        let file = fs::metadata(&self.program).with_context(|| self.cannot_run())?;
        let identity = (file.dev(), file.ino(), file.ctime(), file.ctime_nsec());
        let trusted = read_limited(TRUSTED.as_ref()).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        if trusted == Some(identity) {
            return Ok(());
        }
        let text = self.read("--version")?;
        let version = text.lines().find_map(|line| line.strip_prefix("crun version ")).unwrap_or_default();
        ensure!(
            !DROPPING_THE_PROFILE.contains(&version),
            "{} is crun {version}, which drops the AppArmor profile in a user namespace; install crun 1.27.1 or later",
            Printable::path(&self.program)
        );
        Lock::take()?.replace(TRUSTED.as_ref(), &identity)
    }

    /// Becomes crun. Returns only on failure.
    pub(crate) fn replace_us(&self, line: &Line) -> Result<u8> {
        Err(self.command(line).exec()).with_context(|| self.cannot_run())
    }

    /// Runs crun to its end, and returns its status.
    pub(crate) fn run(&self, line: &Line) -> Result<u8> {
        self.run_after(line, |_| Ok(()))
    }

    /// The same, but crun starts only once `before` has been told its process.
    ///
    /// Once it has started, crun finishes even if we are killed: a crun that is killed halfway leaves its cgroup behind.
    pub(crate) fn run_after(&self, line: &Line, before: impl FnOnce(Process) -> Result<()>) -> Result<u8> {
        let (ours, theirs) = Channel::pair()?;
        let mut ours = Some(ours);
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let child = process::fork(User::Same, CloneFlags::empty(), || {
            ours = None;
            if matches!(theirs.receive(), Ok(Some(_))) && mask.thread_set_mask().is_ok() {
                let error = anyhow::Error::new(self.command(line).exec()).context(self.cannot_run());
                report::error(self.globals, &error);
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
