//! What the tests of this suite share.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

pub(crate) use isons_tests::shell as sh;
use isons_tests::{Finished, spawn};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const USER: u32 = 1500;
pub(crate) const GROUP: u32 = 1600;
pub(crate) const FOREIGN: u32 = 2_147_352_576;

/// A script that says when it has started, and then waits.
pub(crate) const IDLE: &str = "echo ready; exec sleep 1000";

/// `isons run OPTIONS -- sh -ec SCRIPT`.
pub(crate) fn run_with(options: &str, script: &str) -> Command {
    let mut command = Command::new("isons");
    command.arg("run").args(options.split_whitespace()).args(["--", "/bin/sh", "-ec", script]);
    command
}

/// The same in this guest's mode.
pub(crate) fn run(options: &str, script: &str) -> Command {
    run_with(&format!("{} {options}", std::env::var("MODE").expect("guests.toml sets MODE")), script)
}

pub(crate) trait Expect {
    fn unprivileged(&mut self) -> &mut Self;
    /// Asserts the exit status, and returns stdout and stderr.
    fn exits(&mut self, status: i32) -> (String, String);

    #[track_caller]
    fn prints(&mut self) -> String {
        self.exits(0).0
    }

    #[track_caller]
    fn complains(&mut self, status: i32, words: &str) {
        let (_, said) = self.exits(status);
        assert!(said.contains(words), "{words:?} is not in {said:?}");
    }

    fn json(&mut self) -> Value {
        serde_json::from_str(&self.prints()).expect("the output is JSON")
    }
}

impl Expect for Command {
    fn unprivileged(&mut self) -> &mut Self {
        self.uid(USER).gid(GROUP).current_dir("/")
    }

    #[track_caller]
    fn exits(&mut self, status: i32) -> (String, String) {
        let finished = Finished::of(self.stdin(Stdio::null()));
        assert_eq!(finished.status, status, "{finished:#?}");
        (finished.stdout.trim_end().into(), finished.stderr)
    }
}

/// A command that has printed its first line. It is killed when this is dropped.
pub(crate) struct Running {
    child: isons_tests::Running,
    pub(crate) first_line: String,
}

impl Running {
    pub(crate) fn start(command: &mut Command) -> Self {
        let mut child = spawn(command.stdin(Stdio::null()).stdout(Stdio::piped()));
        let mut line = String::new();
        BufReader::new(child.stdout.as_mut().expect("it is piped")).read_line(&mut line).expect("it can be read");
        assert!(!line.is_empty(), "{command:?} ended: {:?}", child.wait());
        Self { child, first_line: line.trim_end().into() }
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// The host's pid for the command that this `isons run` supervises.
    pub(crate) fn supervised(&self) -> Pid {
        let children = sh(&format!("grep -ls '^PPid:.{}$' /proc/[0-9]*/status | cut -d/ -f3", self.pid())).prints();
        Pid::from_raw(children.parse().expect("it has one child"))
    }

    /// Returns the exit status.
    pub(crate) fn end_by(mut self, signal: Signal) -> Option<i32> {
        kill(self.pid(), signal).expect("it is our child");
        self.child.wait().expect("it is our child").code()
    }
}

/// A directory that anyone may enter.
pub(crate) struct Scratch(TempDir);

impl Scratch {
    /// Every user can reach it.
    pub(crate) fn new() -> Self {
        Self::within("/tmp")
    }

    /// Only root can reach it.
    pub(crate) fn private() -> Self {
        const PARENT: &str = "/tmp/private";
        fs::DirBuilder::new().recursive(true).mode(0o700).create(PARENT).expect("/tmp has room");
        Self::within(PARENT)
    }

    fn within(parent: &str) -> Self {
        let directory = tempfile::tempdir_in(parent).expect("/tmp has room");
        fs::set_permissions(&directory, fs::Permissions::from_mode(0o755)).expect("it is ours");
        Self(directory)
    }

    /// A private one with nothing but busybox in it.
    pub(crate) fn tree() -> Self {
        Self::private().with_busybox()
    }

    pub(crate) fn with_busybox(self) -> Self {
        let tree = self;
        tree.sh("mkdir bin; cp /bin/busybox bin; cd bin; ./busybox --list | grep -vx busybox > ../names").prints();
        for name in fs::read_to_string(tree.path().join("names")).expect("busybox wrote it").lines() {
            std::os::unix::fs::symlink("busybox", tree.path().join("bin").join(name)).expect("the name is new");
        }
        tree.sh("rm names").prints();
        tree
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn sh(&self, script: &str) -> Command {
        let mut command = sh(script);
        command.current_dir(self.path());
        command
    }
}

impl std::fmt::Display for Scratch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path().display().fmt(f)
    }
}

pub(crate) fn namespace_of(pid: Pid) -> u64 {
    isons_sys::ns::UserNs::of_process(pid).expect("it is alive").inode()
}

/// The entry of `isons list --json` for a namespace.
pub(crate) fn listed(inode: u64) -> Option<Value> {
    let Value::Array(all) = sh("isons list --json").json() else { panic!("the list is an array") };
    all.into_iter().find(|entry| entry["inode"] == inode)
}

/// Gives [`USER`] an account, and no subordinate ids.
pub(crate) fn add_account() {
    isons_tests::add_account("ann", USER, GROUP);
}
