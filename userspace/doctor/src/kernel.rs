//! What the running kernel offers.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use isons_sys::lsm::Modules;

use crate::files::{Host, set_sysctl};
use crate::{Outcome, Status};

const PATCHED: &str = "boot a kernel built with the isons patches";

/// Whether the kernel is at least `wanted`, where `feature` arrived.
fn since(host: Host<'_>, wanted: (u32, u32), feature: &str) -> Outcome {
    let Some(release) = host.sysctl("kernel.osrelease") else {
        return Outcome::unknown("the kernel's version is not there to read");
    };
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit());
    let mut next = || numbers.next()?.parse().ok();
    let (major, minor) = wanted;
    match next().zip(next()) {
        None => Outcome::unknown(format_args!("`{release}` is no kernel version")),
        Some(running) if running >= wanted => {
            Outcome::ok(format_args!("Linux {release}; {major}.{minor} is enough for {feature}"))
        }
        Some(_) => Outcome::missing(
            format_args!("Linux {release} is too old for {feature}"),
            format_args!("boot Linux {major}.{minor} or later"),
        ),
    }
}

pub(super) fn version(host: Host<'_>) -> Outcome {
    since(host, (6, 1), "the guard")
}

pub(super) fn idmapped_mounts(host: Host<'_>) -> Outcome {
    let mut outcome = since(host, (5, 12), "idmapped mounts of ext4 and xfs");
    if outcome.status == Status::Ok && since(host, (6, 3), "").fix.is_some() {
        outcome.detail.push_str("\ntmpfs needs 6.3");
    }
    outcome
}

pub(super) fn bpf_lsm(host: Host<'_>) -> Outcome {
    let stored = || host.read_text("sys/kernel/security/lsm").map(|list| Modules::parse(&list));
    let Some(active) = (if host.is_live() { Modules::active() } else { stored() }) else {
        return Outcome::unknown("/sys/kernel/security/lsm is not there to read");
    };
    if active.has_bpf() {
        return Outcome::ok(format_args!("BPF LSM is active: {active}"));
    }
    Outcome::missing(
        format_args!("BPF LSM is not active, only: {active}"),
        format_args!("boot a kernel that has CONFIG_BPF_LSM with `lsm={active},bpf` on its command line"),
    )
}

pub(super) fn bpf_tracing(host: Host<'_>) -> Outcome {
    const FTRACE: &str = "kernel.ftrace_enabled";
    if !host.exists("sys/kernel/btf/vmlinux") {
        return host.absent("the kernel has no BTF", "boot a kernel with CONFIG_DEBUG_INFO_BTF");
    }
    match host.sysctl(FTRACE).as_deref() {
        Some("0") => Outcome::missing(format_args!("{FTRACE} = 0"), set_sysctl(FTRACE, 1)),
        Some(_) => Outcome::ok("the kernel has BTF and function tracing"),
        None => host.absent("the kernel has no function tracing", "boot a kernel with CONFIG_DYNAMIC_FTRACE"),
    }
}

pub(super) fn exclusive(host: Host<'_>) -> Outcome {
    match host.sysctl("kernel.userns_exclusive") {
        Some(value) => Outcome::ok(format_args!("kernel.userns_exclusive = {value}")),
        None => host.absent("the kernel has no exclusive mode", PATCHED),
    }
}

pub(super) fn isolated(host: Host<'_>) -> Outcome {
    if !host.is_live() {
        Outcome::unknown("only the running kernel can be asked")
    } else if isons_sys::clone::isolated_supported() {
        Outcome::ok("clone3 takes CLONE_NEWUSER_ISOLATED")
    } else {
        Outcome::missing("the kernel has no isolated namespaces", PATCHED)
    }
}

pub(super) fn overlayfs(host: Host<'_>) -> Outcome {
    match since(host, (5, 11), "unprivileged overlayfs") {
        outcome if outcome.status != Status::Ok || has_file_system(host, "overlay") => outcome,
        _ => host.absent("the kernel has no overlayfs", "boot a kernel with CONFIG_OVERLAY_FS, or use fuse-overlayfs"),
    }
}

pub(super) fn fuse(host: Host<'_>) -> Outcome {
    let outcome = since(host, (4, 18), "unprivileged FUSE");
    let device = host.resolve("dev/fuse").and_then(|path| fs::metadata(path).ok());
    match device.map(|device| device.permissions().mode() & 0o006) {
        _ if outcome.status != Status::Ok => outcome,
        Some(0o006) => outcome,
        Some(_) => Outcome::missing("users cannot open /dev/fuse", "`chmod 666 /dev/fuse`"),
        None => host.absent("there is no /dev/fuse", "`modprobe fuse`, on a kernel with CONFIG_FUSE_FS"),
    }
}

/// Whether the file system is registered, or its module can be loaded.
fn has_file_system(host: Host<'_>, name: &str) -> bool {
    let has_word = |file: &str, word: &str| {
        let text = host.read_text(file).unwrap_or_default();
        text.split_whitespace().any(|found| found == word)
    };
    let release = host.sysctl("kernel.osrelease").unwrap_or_default();
    has_word("proc/filesystems", name)
        || has_word(&format!("lib/modules/{release}/modules.alias"), &format!("fs-{name}"))
}
