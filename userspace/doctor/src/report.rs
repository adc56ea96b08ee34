//! Which modes a host can use, and the fix for each that it cannot.

use std::fmt::Display;

use serde::Serialize;

/// Each mode, the command that uses it, and the checks that it depends on.
#[rustfmt::skip]
const MODES: [(&str, &str, &[&str]); 8] = [
    ("guard", "isons guard start", &["kernel", "bpf-lsm", "bpf-tracing", "guard"]),
    ("exclusive", "sysctl kernel.userns_exclusive=1", &["exclusive-patches"]),
    ("isolated", "isons run --isolated", &["isolated-patches", "user-namespaces"]),
    ("range", "isons run --range NAME", &["user-namespaces", "shadow", "pool", "store"]),
    ("fakeroot", "isons run --fakeroot", &["user-namespaces", "unprivileged", "apparmor", "shadow", "newuidmap"]),
    ("dynamic", "isons run --dynamic", &["user-namespaces", "unprivileged", "apparmor", "bpf-lsm", "broker", "broker-pool"]),
    ("rootfs", "isons run --rootfs DIR", &["user-namespaces", "idmapped-mounts"]),
    ("net", "isons run --net", &["user-namespaces", "net-namespaces"]),
];

/// What was checked, and what follows for each mode.
#[derive(Debug, Serialize)]
pub struct Report {
    /// Whether each way of using isons works here.
    pub modes: Vec<Mode>,
    /// All that was looked at.
    pub checks: Vec<Check>,
}

/// A way to use isons.
#[derive(Debug, Serialize)]
pub struct Mode {
    /// Its short name.
    pub name: &'static str,
    /// A command that uses it.
    pub command: &'static str,
    /// `None` if nothing blocks it, but something could not be checked.
    pub usable: Option<bool>,
    /// The checks that are not `ok`.
    pub needs: Vec<&'static str>,
}

/// One thing that was looked at.
#[derive(Debug, Serialize)]
pub struct Check {
    /// Its short name, by which modes refer to it.
    pub name: &'static str,
    /// What it found.
    #[serde(flatten)]
    pub outcome: Outcome,
}

/// What a check found.
#[derive(Debug, Serialize)]
pub struct Outcome {
    /// The verdict.
    pub status: Status,
    /// What was seen. It may have several lines.
    pub detail: String,
    /// What to do about it, if anything.
    pub fix: Option<String>,
}

/// How a check ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    /// All is well.
    Ok,
    /// It could not be seen from here.
    Unknown,
    /// Absent or switched off, which may be what the administrator wants.
    Missing,
    /// Broken.
    Fault,
}

impl Report {
    /// Judges the usual modes by those of their checks that are among `checks`.
    pub fn new(checks: Vec<Check>) -> Self {
        let mut report = Self { modes: Vec::new(), checks };
        for (name, command, depends) in MODES {
            report.add_mode(name, command, depends);
        }
        report
    }

    /// Adds a mode that `command` uses, and that is usable if the checks named in `depends` are `ok`.
    pub fn add_mode(&mut self, name: &'static str, command: &'static str, depends: &[&str]) {
        let relevant = self.checks.iter().filter(|check| depends.contains(&check.name));
        let unmet: Vec<_> = relevant.filter(|check| check.outcome.status != Status::Ok).collect();
        let blocked = unmet.iter().any(|check| check.outcome.status != Status::Unknown);
        let usable = (blocked || unmet.is_empty()).then_some(!blocked);
        let needs = unmet.iter().map(|check| check.name).collect();
        self.modes.push(Mode { name, command, usable, needs });
    }
}

impl Outcome {
    /// Any outcome.
    pub fn new(status: Status, detail: impl Display, fix: Option<String>) -> Self {
        let detail = detail.to_string();
        Self { status, detail, fix }
    }

    /// All is well.
    pub fn ok(detail: impl Display) -> Self {
        Self::new(Status::Ok, detail, None)
    }

    /// It could not be checked.
    pub fn unknown(detail: impl Display) -> Self {
        Self::new(Status::Unknown, detail, None)
    }

    /// Something is absent or switched off.
    pub fn missing(detail: impl Display, fix: impl Display) -> Self {
        Self::new(Status::Missing, detail, Some(fix.to_string()))
    }

    /// Something is broken.
    pub fn fault(detail: impl Display, fix: impl Display) -> Self {
        Self::new(Status::Fault, detail, Some(fix.to_string()))
    }
}
