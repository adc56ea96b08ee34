//! Running programs.

use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::ops::{Deref, DerefMut};
use std::os::unix::fs::chown;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Stdio};

/// A command that has ended.
#[derive(Debug)]
#[must_use = "check how it ended"]
pub struct Finished {
    pub command: String,
    /// As a shell gives it: 128 + N after signal N.
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Runs `command`. Its output goes to files, so a process that it leaves behind cannot hold up the test.
    pub fn of(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().expect("a temporary file"));
        let copy = |file: &File| file.try_clone().expect("a free descriptor");
        let status = command.stdout(copy(&stdout)).stderr(copy(&stderr)).status();
        let status = status.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let [stdout, stderr] = [stdout, stderr].map(|mut file| {
            let mut bytes = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).expect("the output can be read");
            String::from_utf8_lossy(&bytes).into_owned()
        });
        let status = status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(-1);
        Self { command: format!("{command:?}"), status, stdout, stderr }
    }

    /// Asserts status 0, and returns stdout without trailing white space.
    #[track_caller]
    pub fn ok(self) -> String {
        self.expect_status(0);
        self.stdout.trim_end().to_owned()
    }

    /// Asserts status 0, and parses stdout.
    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        let text = self.ok();
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{error} in {text}"))
    }

    /// Asserts `status`, and that stderr contains `message`.
    #[track_caller]
    pub fn fails(self, status: i32, message: &str) {
        self.expect_status(status);
        assert!(self.stderr.contains(message), "{} did not say {message:?}:\n{}", self.command, self.stderr);
    }

    #[track_caller]
    fn expect_status(&self, status: i32) {
        assert_eq!(self.status, status, "{}\n{}{}", self.command, self.stdout, self.stderr);
    }
}

fn command(words: &[&str]) -> Command {
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).stdin(Stdio::null());
    command
}

pub fn run(words: &[&str]) -> Finished {
    Finished::of(&mut command(words))
}

/// Runs with `id` as uid and gid and no other group, in the root directory.
pub fn run_as(id: u32, words: &[&str]) -> Finished {
    Finished::of(command(words).uid(id).gid(id).current_dir("/").env("HOME", "/tmp").env_remove("USER"))
}

pub fn isons(args: &[&str]) -> Finished {
    Finished::of(command(&["isons"]).args(args))
}

/// A shell that will run `script`, and stop at the first failure.
pub fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-ec", script]);
    command
}

/// Runs `script` in a [`shell`] with no input.
pub fn sh(script: &str) -> Finished {
    Finished::of(shell(script).stdin(Stdio::null()))
}

/// A background process that is killed when this is dropped.
pub struct Running(Child);

pub fn spawn(command: &mut Command) -> Running {
    Running(command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")))
}

impl Deref for Running {
    type Target = Child;

    fn deref(&self) -> &Child {
        &self.0
    }
}

impl DerefMut for Running {
    fn deref_mut(&mut self) -> &mut Child {
        &mut self.0
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// As [`add_account`], with `id` as both uid and gid.
pub fn add_user(name: &str, id: u32) {
    add_account(name, id, id);
}

/// Adds an account with a group and a home, and no subuid entry, unless one of that name is there.
pub fn add_account(name: &str, uid: u32, gid: u32) {
    let passwd = fs::read_to_string("/etc/passwd").expect("/etc/passwd");
    if passwd.lines().any(|line| line.split(':').next() == Some(name)) {
        return;
    }
    let home = format!("/home/{name}");
    for (file, line) in [
        ("/etc/passwd", format!("{name}:x:{uid}:{gid}::{home}:/bin/sh\n")),
        ("/etc/group", format!("{name}:x:{gid}:\n")),
        ("/etc/shadow", format!("{name}:*:::::::\n")),
    ] {
        let file = File::options().create(true).append(true).open(file);
        file.and_then(|mut file| file.write_all(line.as_bytes())).expect("the account can be added");
    }
    fs::create_dir_all(&home).and_then(|()| chown(&home, Some(uid), Some(gid))).expect("the home can be made");
}
