//! One run of QEMU: starts it, carries the command's streams, and ends it.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use isons_guest_init::{Outcome, STATUS_PORT, STDERR_PORT, STDIN_PORT, STDOUT_PORT};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::console::Console;
use super::qemu::{self, Machine};
use super::share::Server;
use super::trace;

const CONSOLE: &str = "console";
const STOPPED: &str = "the guest stopped before its command ended";
const CHANNELS: [&str; 5] = [CONSOLE, STDIN_PORT, STDOUT_PORT, STDERR_PORT, STATUS_PORT];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Input {
    None,
    /// Our stdin, passed on as a stream.
    Stdin,
    /// Our terminal, as the command's terminal.
    Terminal,
}

pub(super) struct Streams<'a> {
    pub(super) input: Input,
    pub(super) stdout: &'a mut (dyn Write + Send),
    pub(super) stderr: &'a mut (dyn Write + Send),
}

/// A guest that started, and then crashed, warned or hung. The text holds the console.
#[derive(Debug)]
pub(super) struct GuestFault(String);

impl fmt::Display for GuestFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for GuestFault {}

enum Event {
    Output(u64),
    Ended(Outcome),
    Unwritable(io::Error),
    QemuGone,
}

/// Ends QEMU when dropped.
struct Qemu {
    child: Child,
    owns_terminal: bool,
}

impl Drop for Qemu {
    fn drop(&mut self) {
        // SIGTERM lets QEMU restore the terminal. Either fails only if it is gone already.
        let signal = if self.owns_terminal { Signal::SIGTERM } else { Signal::SIGKILL };
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = kill(Pid::from_raw(self.child.id().cast_signed()), signal);
            let _ = self.child.wait();
        }
    }
}

/// Returns the command's exit status.
pub(super) fn run(machine: &Machine<'_>, streams: Streams<'_>, timeout: Duration, gdb: bool) -> Result<u8> {
    let mut command = machine.command();
    let _servers = Server::start_all(machine.shares, machine.memory_mib, &mut command)?;
    if gdb {
        eprintln!("The guest waits for a debugger:\n  {}", qemu::add_gdb(&mut command, machine));
    }
    let mut messages = tempfile::tempfile()?;
    command.stderr(messages.try_clone()?);
    let mut qemu_said = || {
        let mut text = String::new();
        messages.rewind().and_then(|()| messages.read_to_string(&mut text)).ok();
        text.lines().map(|line| format!("\n  {line}")).collect::<String>()
    };
    let (qemu, [console, stdin, stdout, stderr, status]) =
        start(command, streams.input == Input::Terminal).map_err(|error| anyhow!("{error:#}{}", qemu_said()))?;

    // Not scoped: a read of our stdin cannot be interrupted.
    thread::spawn(move || send_input(streams.input, stdin));
    let (sender, events) = mpsc::channel();
    let (result, console) = thread::scope(|scope| {
        let console = scope.spawn(|| Console::read(console));
        scope.spawn(|| relay(stdout, streams.stdout, &sender));
        scope.spawn(|| relay(stderr, streams.stderr, &sender));
        scope.spawn(|| read_outcome(status, &sender));
        let result = await_outcome(&events, timeout);
        drop(qemu);
        (result, console.join().unwrap_or_default())
    });
    let has_ended = result.as_ref().is_err_and(|error| error.to_string() == STOPPED);
    let cause = match (result, &console.report) {
        (Ok(status), None) => return Ok(status),
        (Err(error), None) if error.is::<io::Error>() => return Err(error),
        (Err(error), None) => error.to_string(),
        (_, Some(report)) => format!("the guest's kernel reported: {report}"),
    };
    let stale_code = machine.parallel && cause.contains("Oops: int3");
    let help = if stale_code { "\nhelp: a kernel cannot safely patch its code on parallel emulated CPUs" } else { "" };
    let mut lines = Vec::from(console.tail);
    if let Some(vmlinux) = &machine.image.vmlinux {
        trace::annotate(&mut lines, vmlinux);
    }
    let tail: String = lines.iter().map(|line| format!("\n  {line}")).collect();
    let said = qemu_said();
    // QEMU connects before it has read all of its arguments, and that it refuses one is no fault of the kernel's.
    if has_ended && tail.is_empty() && !said.is_empty() {
        bail!("QEMU did not start{said}");
    }
    Err(GuestFault(format!("{cause}{said}\nthe end of the console:{tail}{help}")).into())
}

fn start(mut command: Command, owns_terminal: bool) -> Result<(Qemu, [UnixStream; CHANNELS.len()])> {
    let directory = tempfile::tempdir()?;
    let mut listeners = Vec::new();
    for channel in CHANNELS {
        let path = directory.path().join(channel);
        listeners.push(UnixListener::bind(&path).with_context(|| format!("cannot listen on {}", path.display()))?);
        qemu::add_socket(&mut command, channel, &path);
    }
    command.args(["-serial", &format!("chardev:{CONSOLE}"), "-device", "virtio-serial-pci,max_ports=6"]);
    for port in &CHANNELS[1..] {
        command.args(["-device", &format!("virtserialport,chardev={port},name={port}")]);
    }
    if owns_terminal {
        command.args(["-chardev", "stdio,id=terminal,signal=off", "-device", "virtconsole,chardev=terminal"]);
    } else {
        command.stdin(Stdio::null()).stdout(Stdio::null());
    }
    let mut qemu = Qemu { child: command.spawn().context("cannot run QEMU")?, owns_terminal };

    let mut streams = Vec::new();
    for listener in listeners {
        listener.set_nonblocking(true)?;
        streams.push(loop {
            match listener.accept() {
                Ok((stream, _)) => break stream,
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error.into()),
                Err(_) if qemu.child.try_wait()?.is_some() => bail!("QEMU did not start"),
                Err(_) => thread::sleep(Duration::from_millis(2)),
            }
        });
    }
    Ok((qemu, streams.try_into().map_err(|_| anyhow!("a channel is missing"))?))
}

fn await_outcome(events: &Receiver<Event>, timeout: Duration) -> Result<u8> {
    let start = Instant::now();
    let mut received = 0;
    let mut ended = None;
    loop {
        let left = timeout.checked_sub(start.elapsed()).ok_or(RecvTimeoutError::Timeout);
        match left.and_then(|left| events.recv_timeout(left)) {
            Ok(Event::Output(length)) => received += length,
            Ok(Event::Ended(outcome)) => ended = Some(outcome),
            Ok(Event::Unwritable(error)) => return Err(error).context("cannot pass on the command's output"),
            Ok(Event::QemuGone) => bail!(STOPPED),
            Err(_) => bail!("the guest timed out after {} seconds", timeout.as_secs()),
        }
        if let Some(outcome) = ended.as_ref().filter(|outcome| received >= outcome.stdout_len + outcome.stderr_len) {
            return Ok(outcome.status);
        }
    }
}

// The senders below ignore a failed send: it means that the run is over.

fn relay(mut port: UnixStream, out: &mut dyn Write, events: &Sender<Event>) {
    let mut buffer = vec![0; 65536];
    while let Ok(length @ 1..) = port.read(&mut buffer) {
        if let Err(error) = out.write_all(&buffer[..length]).and_then(|()| out.flush()) {
            let _ = events.send(Event::Unwritable(error));
            return;
        }
        let _ = events.send(Event::Output(length as u64));
    }
}

fn read_outcome(port: UnixStream, events: &Sender<Event>) {
    for line in BufReader::new(port).lines().map_while(Result::ok) {
        if let Ok(outcome) = serde_json::from_str(&line) {
            let _ = events.send(Event::Ended(outcome));
        }
    }
    let _ = events.send(Event::QemuGone);
}

fn send_input(input: Input, mut port: UnixStream) -> io::Result<()> {
    // The guest speaks first. What is sent before it has opened the port is dropped.
    port.read_exact(&mut [0])?;
    let mut buffer = vec![0; 65536];
    loop {
        let length = if input == Input::Stdin { io::stdin().read(&mut buffer).unwrap_or(0) } else { 0 };
        port.write_all(&(length as u32).to_le_bytes())?;
        port.write_all(&buffer[..length])?;
        if length == 0 {
            // Hanging up would make QEMU drop what the guest has not read yet.
            return port.read(&mut [0]).map(drop);
        }
    }
}
