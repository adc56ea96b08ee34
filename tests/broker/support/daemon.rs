//! The one daemon that the tests share, since loading its programs takes seconds under emulation.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

use super::{Service, eventually};

pub(crate) const SOCKET: &str = "/run/isons/broker";
pub(crate) const PINS: &str = "/sys/fs/bpf/isons-broker";
const LOG: &str = "/run/broker.log";

static DAEMON: Mutex<Option<Child>> = Mutex::new(None);

fn daemon() -> MutexGuard<'static, Option<Child>> {
    DAEMON.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The broker, started if it is not running.
pub(crate) fn broker() -> Service {
    if daemon().is_none() {
        start(Command::new("isons").args(["daemon", "--images-per-user", "2"]));
    }
    Service(SOCKET)
}

/// Starts a daemon in place of the running one, and waits until it listens.
pub(crate) fn start(command: &mut Command) {
    stop(Signal::SIGTERM);
    // Debian's kernels have these as modules. Where there are none, they are built in.
    Command::new("modprobe")
        .args(["-qa", "loop", "veth", "overlay", "fuse"])
        .stderr(Stdio::null())
        .status()
        .expect("modprobe");
    let log = File::create(LOG).expect("make the log");
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn().expect("start the daemon");
    eventually("the daemon listens", || {
        assert!(child.try_wait().expect("wait").is_none(), "the daemon exited:\n{}", self::log());
        UnixStream::connect(SOCKET).is_ok()
    });
    *daemon() = Some(child);
}

pub(crate) fn stop(signal: Signal) {
    if let Some(mut child) = daemon().take() {
        kill(Pid::from_raw(child.id() as i32), signal).expect("signal the daemon");
        let status = child.wait().expect("wait");
        assert!(status.success() || signal == Signal::SIGKILL, "{status}:\n{}", log());
    }
}

/// Runs `body` while the daemon can do nothing.
pub(crate) fn while_stopped<T>(body: impl FnOnce() -> T) -> T {
    let pid = Pid::from_raw(pid() as i32);
    kill(pid, Signal::SIGSTOP).expect("stop the daemon");
    waitpid(pid, Some(WaitPidFlag::WUNTRACED)).expect("wait");
    let outcome = body();
    kill(pid, Signal::SIGCONT).expect("let it go on");
    outcome
}

pub(crate) fn pid() -> u32 {
    daemon().as_ref().expect("a running daemon").id()
}

pub(crate) fn log() -> String {
    fs::read_to_string(LOG).expect("read the log")
}
