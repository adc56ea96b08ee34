//! Which modes a host can use, and the fix for each that it cannot. Nothing is changed.

mod ids;
mod kernel;
mod namespaces;
mod units;

use std::fmt::Display;

use serde::Serialize;

use crate::Host;

/// Each mode, the command that uses it, and the checks that it depends on.
#[rustfmt::skip]
const MODES: [(&str, &str, &[&str]); 8] = [
    ("guard", "isons guard start", &["kernel", "bpf-lsm", "bpf-tracing"]),
    ("exclusive", "sysctl kernel.userns_exclusive=1", &["exclusive-patches"]),
    ("isolated", "isons run --isolated", &["isolated-patches", "user-namespaces"]),
    ("range", "isons run --range NAME", &["user-namespaces", "shadow", "pool", "store"]),
    ("fakeroot", "isons run --fakeroot", &["user-namespaces", "unprivileged", "apparmor", "shadow", "newuidmap"]),
    ("dynamic", "isons run --dynamic", &["user-namespaces", "unprivileged", "apparmor", "bpf-lsm", "broker"]),
    ("rootfs", "isons run --rootfs DIR", &["user-namespaces", "idmapped-mounts"]),
    ("net", "isons run --net", &["user-namespaces", "net-namespaces"]),
];

#[derive(Debug, Serialize)]
pub struct Report {
    pub modes: Vec<Mode>,
    pub checks: Vec<Check>,
}

#[derive(Debug, Serialize)]
pub struct Mode {
    pub name: &'static str,
    pub command: &'static str,
    /// `None` if nothing blocks it, but something could not be checked.
    pub usable: Option<bool>,
    /// The checks that are not `ok`.
    pub needs: Vec<&'static str>,
}

#[derive(Debug, Serialize)]
pub struct Check {
    pub name: &'static str,
    #[serde(flatten)]
    pub outcome: Outcome,
}

#[derive(Debug, Serialize)]
pub struct Outcome {
    pub status: Status,
    /// What was seen. It may have several lines.
    pub detail: String,
    pub fix: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    Unknown,
    /// Absent or switched off, which may be what the administrator wants.
    Missing,
    /// Broken.
    Fault,
}

impl Outcome {
    fn new(status: Status, detail: impl Display, fix: Option<String>) -> Self {
        let detail = detail.to_string();
        Self { status, detail, fix }
    }

    fn ok(detail: impl Display) -> Self {
        Self::new(Status::Ok, detail, None)
    }

    fn unknown(detail: impl Display) -> Self {
        Self::new(Status::Unknown, detail, None)
    }

    fn missing(detail: impl Display, fix: impl Display) -> Self {
        Self::new(Status::Missing, detail, Some(fix.to_string()))
    }

    fn fault(detail: impl Display, fix: impl Display) -> Self {
        Self::new(Status::Fault, detail, Some(fix.to_string()))
    }
}

/// Runs every check. The caller must have only one thread, since one check forks.
pub fn examine(host: &Host) -> Report {
    let checks = [
        ("user-namespaces", namespaces::user(host)),
        ("unprivileged", namespaces::unprivileged(host)),
        ("apparmor", namespaces::apparmor(host)),
        ("net-namespaces", namespaces::network(host)),
        ("kernel", kernel::version(host)),
        ("bpf-lsm", kernel::bpf_lsm(host)),
        ("bpf-tracing", kernel::bpf_tracing(host)),
        ("exclusive-patches", kernel::exclusive(host)),
        ("isolated-patches", kernel::isolated(host)),
        ("idmapped-mounts", kernel::idmapped_mounts(host)),
        ("overlayfs", kernel::overlayfs(host)),
        ("fuse", kernel::fuse(host)),
        ("shadow", ids::shadow(host)),
        ("newuidmap", ids::helpers(host)),
        ("subid", ids::subid(host)),
        ("pool", ids::pool(host)),
        ("store", ids::store(host)),
        ("broker", ids::broker(host)),
    ];
    let checks = Vec::from(checks.map(|(name, outcome)| Check { name, outcome }));
    let modes = MODES.map(|(name, command, depends)| {
        let relevant = checks.iter().filter(|check| depends.contains(&check.name));
        let unmet: Vec<_> = relevant.filter(|check| check.outcome.status != Status::Ok).collect();
        let blocked = unmet.iter().any(|check| check.outcome.status != Status::Unknown);
        Mode {
            name,
            command,
            usable: (blocked || unmet.is_empty()).then_some(!blocked),
            needs: unmet.iter().map(|check| check.name).collect(),
        }
    });
    Report { modes: modes.into(), checks }
}

impl Host {
    fn sysctl(&self, name: &str) -> Option<String> {
        let value = self.read_text(format!("proc/sys/{}", name.replace('.', "/")))?;
        Some(isons_idmap::Printable::short(&value).to_string())
    }

    /// What the lack of a kernel's file means: under `--root`, often only that there is no /proc.
    fn absent(&self, detail: impl Display, fix: impl Display) -> Outcome {
        match self.is_live() && self.exists("proc/sys") {
            true => Outcome::missing(detail, fix),
            false => Outcome::unknown("the running kernel's files are not there to read"),
        }
    }
}

fn set_sysctl(name: &str, value: u32) -> String {
    format!("`sysctl {name}={value}`, and the same in /etc/sysctl.d to keep it")
}
