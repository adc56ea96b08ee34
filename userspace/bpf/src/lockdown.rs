//! Kernel lockdown, whose strictest level lets no eBPF program read the kernel's memory.

use std::fs;
use std::os::fd::{AsFd, AsRawFd};

use isons_sys::mount::{Mount, Restrict};

/// The kernel would refuse every program of isons.
#[derive(Debug, thiserror::Error)]
#[error("kernel lockdown is at `confidentiality`, which lets no eBPF program read the kernel's memory")]
pub struct LockedDown;

impl LockedDown {
    /// What an administrator can do about it. The level cannot be lowered while the kernel runs.
    pub const FIX: &str =
        "boot with `lockdown=integrity`; a kernel that is built to force `confidentiality` ignores that";
}

/// Fails if lockdown is known to forbid the programs. The verifier would only name a helper that they may not use.
pub fn check_lockdown() -> Result<(), LockedDown> {
    let levels = fs::read_to_string("/sys/kernel/security/lockdown").ok().or_else(from_a_private_mount);
    if levels.is_some_and(|levels| levels.contains("[confidentiality]")) { Err(LockedDown) } else { Ok(()) }
}

fn from_a_private_mount() -> Option<String> {
    let mount = Mount::new("securityfs", &[], Restrict::default()).ok()?;
    fs::read_to_string(format!("/proc/self/fd/{}/lockdown", mount.as_fd().as_raw_fd())).ok()
}
