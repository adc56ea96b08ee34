//! Running other programs: quietly, with progress, and with errors that say what failed.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use crate::heartbeat::{self, Work};

/// Lines of a failed step's output that are shown.
const TAIL: usize = 60;

/// A command that gets SIGTERM when the calling thread dies, however it dies.
pub(crate) fn tethered(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "TERM"]).arg(program);
    command
}

/// A command that runs as root, through sudo if need be.
pub(crate) fn privileged(program: &str) -> Result<Command> {
    if nix::unistd::geteuid().is_root() {
        return Ok(Command::new(program));
    }
    // Any password prompt comes now, before a progress bar can draw over it.
    let allowed = Command::new("sudo").arg("true").status().is_ok_and(|status| status.success());
    ensure!(allowed, "this step needs root; run the task as root, or as a user who may use sudo");
    let mut command = Command::new("sudo");
    command.arg(program);
    Ok(command)
}

pub(crate) trait Run {
    /// Returns stdout without its final newline. A failure carries stderr.
    fn read(&mut self) -> Result<String>;
    /// Runs a long step under `label`, showing its latest line. A failure carries the last lines.
    fn step(&mut self, label: &str) -> Result<()>;
}

impl Run for Command {
    fn read(&mut self) -> Result<String> {
        let output = self.output().with_context(|| format!("cannot run `{}`", words(self)))?;
        let text = |bytes| String::from_utf8_lossy(bytes).trim_end().to_owned();
        ensure!(
            output.status.success(),
            "`{}` ended with {}\n{}",
            words(self),
            output.status,
            [text(&output.stdout), text(&output.stderr)].join("\n").trim_start()
        );
        Ok(text(&output.stdout))
    }

    fn step(&mut self, label: &str) -> Result<()> {
        eprintln!("{label}");
        heartbeat::shown();
        let (reader, writer) = io::pipe()?;
        let spawned = self.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer).spawn();
        // The command keeps its copies of the pipe, which would never end.
        self.stdout(Stdio::null()).stderr(Stdio::null());
        let mut child = spawned.with_context(|| format!("cannot run `{}`", words(self)))?;

        let bar = ProgressBar::new_spinner();
        bar.set_style(ProgressStyle::with_template("  {spinner} {elapsed_precise} {wide_msg}")?);
        bar.enable_steady_tick(Duration::from_millis(200));
        let mut tail = VecDeque::new();
        // On a terminal, the spinner is the sign of life.
        let work = bar.is_hidden().then(|| Work::start(label));
        for line in BufReader::new(reader).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
            match &work {
                Some(work) => work.is_at(&line),
                None => heartbeat::shown(),
            }
            bar.set_message(line.clone());
            if tail.len() == TAIL {
                tail.pop_front();
            }
            tail.push_back(line);
        }
        bar.finish_and_clear();
        let status = child.wait()?;
        ensure!(status.success(), "`{}` ended with {status}\n{}", words(self), Vec::from(tail).join("\n"));
        Ok(())
    }
}

fn words(command: &Command) -> String {
    let words = [command.get_program()].into_iter().chain(command.get_args());
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}

/// The number of jobs to run at once.
pub(crate) fn jobs() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
