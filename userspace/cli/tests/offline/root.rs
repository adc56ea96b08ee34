//! A scratch root directory, and assertions on a run of `isons` in it.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

pub(crate) const POOL: &str = "root:100000:1000000\n";
pub(crate) const STORE: &str = "var/lib/isons/ranges.json";

const ACCOUNTS: [(&str, u32); 5] = [("root", 0), ("alice", 1000), ("bob", 1001), ("carol", 1002), ("nobody", 65534)];

pub(crate) struct Root(TempDir);

impl Root {
    /// A host with a few accounts and all of shadow, whose subuid and subgid both hold `subid`.
    pub(crate) fn new(subid: impl AsRef<[u8]>) -> Self {
        let lines = |line: fn(&str, u32) -> String| ACCOUNTS.map(|(name, id)| line(name, id)).concat();
        Self(TempDir::new().unwrap())
            .with("etc/passwd", lines(|name, id| format!("{name}:x:{id}:{id}::/:/bin/sh\n")))
            .with("etc/group", lines(|name, id| format!("{name}:x:{id}:\n")))
            .with("etc/subuid", &subid)
            .with("etc/subgid", &subid)
            .with("usr/bin/newuidmap", "")
            .with("usr/bin/newgidmap", "")
    }

    pub(crate) fn with(self, file: &str, contents: impl AsRef<[u8]>) -> Self {
        fs::create_dir_all(self.path(file).parent().unwrap()).unwrap();
        fs::write(self.path(file), contents).unwrap();
        self
    }

    pub(crate) fn with_more(self, file: &str, lines: &str) -> Self {
        let contents = self.read(file) + lines;
        self.with(file, contents)
    }

    pub(crate) fn with_link(self, file: &str, target: impl AsRef<std::path::Path>) -> Self {
        let _ = fs::remove_file(self.path(file));
        fs::create_dir_all(self.path(file).parent().unwrap()).unwrap();
        std::os::unix::fs::symlink(target, self.path(file)).unwrap();
        self
    }

    pub(crate) fn without(self, file: &str) -> Self {
        fs::remove_file(self.path(file)).unwrap();
        self
    }

    pub(crate) fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    pub(crate) fn read(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap()
    }

    #[track_caller]
    pub(crate) fn assert_subid(&self, expected: &str) {
        assert_eq!([self.read("etc/subuid"), self.read("etc/subgid")], [expected; 2]);
    }

    /// `arguments` are split at spaces.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        // The lab gives the slow tests a release build.
        let isons = std::env::var_os("ISONS_UNDER_TEST").unwrap_or(env!("CARGO_BIN_EXE_isons").into());
        let mut command = Command::new(isons);
        command.current_dir(self.0.path()).arg("--root").arg(self.0.path()).args(arguments.split(' '));
        command
    }

    pub(crate) fn run(&self, arguments: &str) -> Ran {
        let Output { status, stdout, stderr } = self.command(arguments).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap().replace(self.0.path().to_str().unwrap(), "");
        Ran { status: status.code(), stdout: text(stdout), stderr: text(stderr) }
    }

    #[track_caller]
    pub(crate) fn ok(&self, arguments: &str) -> Ran {
        self.run(arguments).exits(0)
    }

    #[track_caller]
    pub(crate) fn refused(&self, arguments: &str) -> Ran {
        self.run(arguments).exits(1)
    }

    #[track_caller]
    pub(crate) fn json(&self, arguments: &str) -> Value {
        self.ok(&format!("{arguments} --json")).json()
    }

    /// The first uid of the range that `range alloc ARGUMENTS` gives.
    #[track_caller]
    pub(crate) fn alloc(&self, arguments: &str) -> u64 {
        self.json(&format!("range alloc {arguments}"))["uid"]["start"].as_u64().unwrap()
    }
}

/// What a run printed, with the scratch directory's own path left out.
#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) status: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Ran {
    #[track_caller]
    pub(crate) fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{self:#?}");
        self
    }

    #[track_caller]
    pub(crate) fn prints(&self, expected: &str) {
        assert_eq!(self.stdout, expected);
    }

    #[track_caller]
    pub(crate) fn says(&self, phrases: &[&str]) {
        for phrase in phrases {
            assert!(self.stdout.contains(phrase) || self.stderr.contains(phrase), "no {phrase:?} in {self:#?}");
        }
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}
