//! A pseudo-terminal between the caller's terminal and the command.

use std::io::{IsTerminal, stderr, stdin, stdout};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use isons_sys::{Call, process};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::pty::openpty;
use nix::sys::stat::{Mode, fchmod};
use nix::sys::termios::{OutputFlags, SetArg, Termios, cfmakeraw, tcgetattr, tcsetattr};
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, getpgrp, read, tcgetpgrp, write};

use crate::error::Result;

const CHUNK: usize = 4096;

/// More than a terminal can hold, so that draining ends even if a leftover process keeps writing.
const MAX_DRAIN_CHUNKS: usize = 64;

/// The standard streams of an interactive run: input and output, and perhaps errors.
#[derive(Clone, Copy)]
pub(crate) struct Streams {
    stderr: bool,
}

impl Streams {
    /// `None` unless input and output are terminals and we are not a background job.
    pub(crate) fn interactive() -> Option<Self> {
        let background = tcgetpgrp(stdin()).is_ok_and(|group| group != getpgrp());
        (stdin().is_terminal() && stdout().is_terminal() && !background)
            .then(|| Self { stderr: stderr().is_terminal() })
    }

    /// In the child: puts `terminal` in their place.
    pub(crate) fn connect(self, terminal: &OwnedFd) -> Result<()> {
        process::take_terminal(terminal)?;
        let action = "connect the terminal";
        dup2_stdin(terminal).to(action)?;
        dup2_stdout(terminal).to(action)?;
        if self.stderr {
            dup2_stderr(terminal).to(action)?;
        }
        Ok(())
    }
}

/// Opening /dev/stdout is checked against the pipe's mode, which allows only its creator. Nobody
/// can name an anonymous pipe without already holding it, so the wider mode lets no one else in.
pub(crate) fn share_pipes() {
    for fd in [stdin().as_fd(), stdout().as_fd(), stderr().as_fd()] {
        let link = std::fs::read_link(format!("/proc/self/fd/{}", fd.as_raw_fd()));
        if link.is_ok_and(|link| link.to_string_lossy().starts_with("pipe:[")) {
            // Another user's pipe stays as it is, and still works as a descriptor.
            let _ = fchmod(fd, Mode::from_bits_truncate(0o666));
        }
    }
}

pub(crate) struct Pty {
    pub(crate) master: OwnedFd,
    /// While we hold this, a getty's hang-up does not read as the end.
    pub(crate) slave: OwnedFd,
}

impl Pty {
    pub(crate) fn open() -> Result<Self> {
        let action = "open a pseudo-terminal";
        let pty = openpty(None, None).to(action)?;
        for fd in [&pty.master, &pty.slave] {
            fcntl(fd, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).to(action)?;
        }
        Ok(Self { master: pty.master, slave: pty.slave })
    }
}

/// Copies a pseudo-terminal's output to stdout and, if interactive, stdin to its input.
pub(crate) struct Relay {
    pty: Pty,
    /// The settings to give the caller's terminal back.
    saved: Option<Termios>,
    reading_input: bool,
    reading_output: bool,
    /// Input that the command has had no room for yet.
    typed: Vec<u8>,
}

impl Relay {
    pub(crate) fn start(pty: Pty, interactive: bool) -> Result<Self> {
        let action = "set up the terminal";
        fcntl(&pty.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).to(action)?;
        let saved = interactive.then(|| tcgetattr(stdin())).transpose().to(action)?;
        let relay = Self { pty, saved, reading_input: interactive, reading_output: true, typed: Vec::new() };
        if let Some(mut settings) = relay.saved.clone() {
            tcsetattr(&relay.pty.slave, SetArg::TCSANOW, &settings).to(action)?;
            relay.resize();
            cfmakeraw(&mut settings);
            tcsetattr(stdin(), SetArg::TCSANOW, &settings).to(action)?;
        } else {
            let mut settings = tcgetattr(&relay.pty.slave).to(action)?;
            settings.output_flags.remove(OutputFlags::ONLCR);
            tcsetattr(&relay.pty.slave, SetArg::TCSANOW, &settings).to(action)?;
        }
        Ok(relay)
    }

    pub(crate) fn resize(&self) {
        // Without a terminal of our own there is no size to pass on.
        let _ = process::copy_window_size(stdout(), &self.pty.master);
    }

    /// What to poll for: output, room for input, and input.
    pub(crate) fn interests<'a>(&'a self, input: BorrowedFd<'a>) -> Vec<PollFd<'a>> {
        let mut events = PollFlags::POLLIN;
        events.set(PollFlags::POLLOUT, !self.typed.is_empty());
        let master = self.reading_output.then(|| PollFd::new(self.pty.master.as_fd(), events));
        let wants_input = self.reading_input && self.typed.is_empty();
        master.into_iter().chain(wants_input.then(|| PollFd::new(input, PollFlags::POLLIN))).collect()
    }

    /// Moves whatever is ready.
    pub(crate) fn pump(&mut self) {
        if self.reading_input && self.typed.is_empty() && is_ready(stdin(), PollFlags::POLLIN, PollTimeout::ZERO) {
            let mut chunk = [0; CHUNK];
            match read(stdin(), &mut chunk) {
                Err(Errno::EINTR | Errno::EAGAIN) => {}
                Ok(0) | Err(_) => self.reading_input = false,
                Ok(length) => self.typed.extend(&chunk[..length]),
            }
        }
        if !self.typed.is_empty() {
            match write(&self.pty.master, &self.typed) {
                Err(Errno::EINTR | Errno::EAGAIN) => {}
                Err(_) => self.typed.clear(),
                Ok(length) => drop(self.typed.drain(..length)),
            }
        }
        self.copy_output();
    }

    /// Copies what the command wrote just before it ended.
    pub(crate) fn drain(&mut self) {
        (0..MAX_DRAIN_CHUNKS).all(|_| self.copy_output());
    }

    /// Returns whether there was any.
    fn copy_output(&mut self) -> bool {
        let mut chunk = [0; CHUNK];
        match read(&self.pty.master, &mut chunk) {
            Err(Errno::EINTR | Errno::EAGAIN) => return false,
            Ok(0) | Err(_) => self.reading_output = false,
            Ok(length) => show(&chunk[..length]),
        }
        self.reading_output
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if let Some(settings) = &self.saved {
            // A terminal that has hung up needs no restoring.
            let _ = tcsetattr(stdin(), SetArg::TCSADRAIN, settings);
        }
    }
}

/// Output that nobody reads any more is dropped, so that the container does not block on it.
fn show(mut bytes: &[u8]) {
    while !bytes.is_empty() {
        match write(stdout(), bytes) {
            Ok(length) => bytes = &bytes[length..],
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) if is_ready(stdout(), PollFlags::POLLOUT, PollTimeout::NONE) => {}
            Err(_) => return,
        }
    }
}

fn is_ready(fd: impl AsFd, event: PollFlags, timeout: PollTimeout) -> bool {
    poll(&mut [PollFd::new(fd.as_fd(), event)], timeout) == Ok(1)
}
