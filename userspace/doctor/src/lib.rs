//! The report of `isons doctor`, and the checks of the kernel that every mode shares. Nothing is changed,
//! though asking a socket who listens may start its service.
//!
//! What only one part of isons can judge, that part checks with its own code, and adds to the report.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod files;
mod kernel;
mod namespaces;
mod report;
mod units;
mod varlink;

pub use files::Files;
pub use report::{Check, Mode, Outcome, Report, Status};

/// Checks the kernel and its settings. The caller must have only one thread, since one check forks.
pub fn kernel_checks(files: &dyn Files) -> Vec<Check> {
    let host = files::Host(files);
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
    ];
    checks.map(|(name, outcome)| Check { name, outcome }).into()
}

/// Whether this host's services can start under the guard's `strict` policy.
pub fn strict_policy(files: &dyn Files) -> Outcome {
    match units::overlapping_themselves(files::Host(files)).join(", ") {
        units if units.is_empty() => Outcome::ok("no service is known to fail under the policy `strict`"),
        units => Outcome::missing(
            format_args!("the policy `strict` can keep these services with DynamicUser= from starting: {units}"),
            "use the policy `compatible`, or a policy file with `base = \"compatible\"`",
        ),
    }
}

/// Asks the sockets of systemd-nsresourced and systemd-mountfsd who serves them.
pub fn systemd_paths_check(files: &dyn Files) -> Check {
    Check { name: "systemd-paths", outcome: varlink::systemd_paths(files::Host(files)) }
}

/// Asks the broker whether it has ids to lend beside the directory service `source`.
pub fn broker_pool_check(files: &dyn Files, source: &str) -> Check {
    Check { name: "broker-pool", outcome: varlink::broker_pool(files::Host(files), source) }
}
